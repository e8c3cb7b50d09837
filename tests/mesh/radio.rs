//! Streams over what only Debian's kernel has: 802.11 radios, pacing, and links that lose and delay.

mod vm {
    use std::time::Duration;

    use netns_testbed::{
        GROUP_V4, GROUP_V6, Impairment, Listener, Need, Radio, Result, Stream, Topology, require,
    };

    use crate::probe::{LONG_FIRST_WAIT, expect_all, join, total, wait_known, wait_two_way};
    use crate::support;

    /// The median time that packets took from one listener to the next.
    fn median_wait(upstream: &Listener, downstream: &Listener) -> Duration {
        let pairs = upstream.arrivals().into_iter().zip(downstream.arrivals());
        let mut waits: Vec<_> = pairs
            .map(|(up, down)| down.at.saturating_sub(up.at))
            .collect();
        waits.sort();
        waits[waits.len() / 2]
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_kernel_relays_and_paces_a_stream_over_ibss_radios() -> Result {
        require!(Need::Hwsim, Need::MulticastRouting);
        let mesh = support::build(Topology::line(5).with_radio(Radio::Ibss))?;
        mesh.configure(&format!(
            "{LONG_FIRST_WAIT}variant = 'odmrp'\nforwarder = 'mroute'"
        ))?;
        mesh.configure("data-jitter = '0ms'")?;
        mesh.node(3).configure("data-jitter = '100ms'")?;
        mesh.start_all()?;

        for (group, list_routes) in [(GROUP_V4, "ip mroute"), (GROUP_V6, "ip -6 mroute")] {
            let listen = |node| join(mesh.node(node), group);
            let listeners = [listen(2)?, listen(3)?, listen(4)?];
            mesh.node(0).send(Stream::to(group).count(1000).rate(200))?;
            let routes = mesh.node(1).run(list_routes)?;
            for listener in &listeners {
                expect_all(listener, 1000)?;
            }

            let entry = format!("({},{group})", mesh.node(0).address_for(group));
            let is_relayed = |line: &str| line.starts_with(&entry) && line.contains("Oifs: wlan0");
            assert!(routes.lines().any(is_relayed), "{routes}");
            let unpaced = median_wait(&listeners[0], &listeners[1]);
            let paced = median_wait(&listeners[1], &listeners[2]);
            println!("{group}: a relay takes {unpaced:?} unpaced and {paced:?} paced");
            assert!(paced > unpaced + Duration::from_millis(50));
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn a_stream_crosses_links_that_lose_and_delay() -> Result {
        require!(Need::Netem, Need::MulticastRouting);
        let delay = Duration::from_millis(20);
        let mesh = support::start(Topology::line(4), "forwarder = 'mroute'")?;
        mesh.impair_all(Impairment::loss(5.0).with_delay(delay))?;
        let listener = join(mesh.node(3), GROUP_V4)?;

        wait_two_way(&mesh)?;
        wait_known(&mesh, GROUP_V4)?;

        let sent = 600;
        mesh.node(0)
            .send(Stream::to(GROUP_V4).count(sent as u32).rate(50))?;
        let report = listener.wait_quiet(Duration::from_secs(2))?;
        let repaired = total(mesh.node(3), "control", "data_repaired")?;
        println!("{sent} sent, {repaired} repaired on the last link: {report:?}");
        // Three such links in a row pass 86% by themselves.
        assert!(report.received >= sent * 97 / 100 && repaired > 0);
        assert_eq!((report.duplicates, report.damaged), (0, 0));
        assert!(
            listener
                .arrivals()
                .iter()
                .all(|arrival| arrival.delay >= 3 * delay)
        );
        Ok(())
    }
}
