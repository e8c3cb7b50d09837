//! What the backbone's budgets let through, on a relay and at a source.

use super::*;

/// A budget lets the packet pass that spends it.
pub(super) fn relay_budgets(bench: &mut Bench) -> Result {
    let stream = Stream::to(bench.flow.group)
        .via("wlan0")
        .count(BATCH as u32);
    let (per_flow, in_all) = (
        Budget {
            flow_cost: RUINOUS,
            ..FREE
        },
        Budget {
            total_cost: RUINOUS,
            ..FREE
        },
    );
    for (source, budget, forwarded) in [(0, per_flow, 1), (2, in_all, 1), (3, FREE, 0)] {
        bench.use_backbone(
            Backbone {
                budget,
                ..backbone(SHORT)
            },
            NeighborSet::ALL,
        );
        bench.path.tick(host::now());
        bench.flow.source = bench.link(source).address;
        bench.mesh.node(source).send(stream.clone())?;
        wait_until(PATIENCE, || {
            Ok(bench.view().over_budget == BATCH as u64 - forwarded)
        })?;
        assert_eq!(bench.view().forwarded, forwarded);
    }
    assert_eq!(bench.path.counters().over_budget, 3 * BATCH as u64 - 2);
    bench.listeners[0].wait_for(3 * BATCH)?;
    bench.listeners[3].wait_for(2)?.assert_perfect(2);
    Ok(())
}

/// Sends a batch from an application on node 1, and returns whether a flow was said to have started.
pub(super) fn originate(bench: &mut Bench) -> Result<bool> {
    bench.path.tick(host::now());
    bench.flow.source = bench.link(1).address;
    let stream = Stream::to(bench.flow.group)
        .via("wlan0")
        .count(BATCH as u32);
    (bench.mesh.node(1)).send(stream.numbered_from(bench.sent as u32))?;
    bench.sent += BATCH;
    let mut news = Vec::new();
    bench.path.read_news(host::now(), &mut news);
    Ok((news.iter()).any(|item| matches!(item, News::FlowStarted(flow) if *flow == bench.flow)))
}

pub(super) fn source_budget(bench: &mut Bench) -> Result {
    bench.use_backbone(backbone(LONG), NeighborSet::NONE);
    assert!(!originate(bench)?);
    bench.expect([1; 3])?;
    let view = bench.view();
    assert_eq!((view.gate, view.counters.enters_here), (Gate::Open, true));

    let budget = Budget {
        flow_cost: RUINOUS,
        ..FREE
    };
    bench.use_backbone(
        Backbone {
            budget,
            ..backbone(LONG)
        },
        NeighborSet::ALL,
    );
    assert!(originate(bench)?);
    // Not even the lack of any budget lets a packet pass the held ones.
    bench.path.set_backbone(bench.family(), None);
    assert!(originate(bench)?);
    bench.path.release(host::now());
    let view = bench.view();
    assert_eq!(
        (view.gate, view.held, view.forwarded),
        (Gate::Hold, BATCH, BATCH as u64 + 1)
    );
    bench.set(Gate::Open, |_| {});
    wait_until(PATIENCE, || {
        bench.path.release(host::now());
        Ok(bench.view().held == 0)
    })?;
    let arrived = 2 * BATCH + 1;
    bench.listeners[1]
        .wait_for(arrived)?
        .assert_perfect(arrived);

    bench.use_backbone(backbone(LONG), NeighborSet::ALL);
    bench.set(Gate::Open, |f| f.second_look = Some(NeighborSet::ALL));
    assert!(!originate(bench)?);
    let view = bench.view();
    assert_eq!((view.held, view.over_budget), (0, BATCH as u64));
    Ok(())
}

#[test]
fn a_relay_drops_what_is_over_either_budget() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, relay_budgets)
}

#[test]
fn a_source_holds_a_flow_from_its_first_packet_over_the_budget() -> Result {
    require!();
    on_bench(ForwarderChoice::Tc, source_budget)
}
