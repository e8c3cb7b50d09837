use super::*;

/// 700 kb/s may be reserved, and a relay needs room for a flow twice: to hear it and to send it.
const QOS: &str = "variant = 'qos'\nchannel-capacity = '1Mb/s'\nqos.bandwidth = '300kb/s'";
const REFUSAL: Refusal = Refusal::Bandwidth {
    needed: BitRate::kbps(300),
};

#[test]
fn a_source_sends_nothing_until_a_reply_admits_it() {
    let mut net = Net::line(3, QOS);
    net.stream(&[0], ms(5000));
    assert_eq!(net.hosts[0].data_frames, 0);
    net.join(2);
    net.stream(&[0], ms(200));
    assert_eq!(lost(&mut net, 2, 60_000), 0);
}

#[test]
fn a_relay_reports_the_source_s_refresh_interval() {
    let mut net = Net::line(3, QOS);
    net.join(2);
    net.stream(&[0], ms(2000));
    assert_eq!(
        net.route(1, 0).refresh_interval,
        net.route(0, 0).refresh_interval
    );
}

#[test]
fn a_second_flow_is_refused_while_the_first_holds_its_reservation() {
    // Both sources need relay 1 to reach 2.
    let mut net = Net::new(4, &[(0, 1), (1, 2), (1, 3)], QOS);
    net.join(2);
    let mut sent = net.stream(&[0], ms(5000));
    sent += net.stream(&[0, 3], ms(30_000));
    assert_eq!(net.hosts[2].received, sent, "the first flow loses nothing");
    assert_eq!(net.hosts[3].data_frames, 0);
    assert_eq!(net.route(0, 0).refused, None);
    assert_eq!(net.route(3, 3).refused, Some(REFUSAL));
    assert_eq!(net.hosts[3].notices[0], Notice::Refused(flow(3), REFUSAL));

    net.stream(&[3], ms(20_000));
    assert_eq!(net.route(3, 3).refused, None);
    let before = net.hosts[2].received;
    let sent = net.stream(&[3], ms(10_000));
    assert_eq!(net.hosts[2].received - before, sent);
}

#[test]
fn of_two_flows_that_start_together_one_is_admitted() {
    for seed in 0..10 {
        let toml = QOS.replace("300kb/s", "340kb/s");
        let mut net = Net::seeded(4, &[(0, 1), (1, 2), (1, 3)], &toml, seed);
        net.join(2);
        net.stream(&[0, 3], ms(20_000));
        let before = net.hosts[2].received;
        let sent = net.stream(&[0, 3], ms(20_000));
        assert_eq!(net.hosts[2].received - before, sent, "seed {seed}");
    }
}

#[test]
fn a_flow_goes_round_a_relay_whose_radio_is_slow() {
    for slow in [1, 2] {
        let mut net = Net::diamond(QOS);
        let readings = HostReadings {
            bit_rate: Some(BitRate::kbps(500)),
            ..HostReadings::default()
        };
        net.tell(slow, Event::Readings(readings));
        net.join(3);
        assert_eq!(lost(&mut net, 3, 30_000), 0);
        assert_eq!(net.hosts[slow].data_frames, 0);
        assert_eq!(net.route(0, 0).refused, None);
        assert_eq!(net.hosts[0].notices, []);
    }
}

#[test]
fn a_slow_flow_is_not_refused_for_its_own_reservation() {
    let mut net = Net::line(3, QOS);
    net.join(2);
    for _ in 0..20 {
        net.send(0, flow(0));
        net.run(ms(5000));
    }
    assert_eq!(net.hosts[2].received, 20);
}
