//! Runs the commands of `docs/team.md` on three machines, each with two hwsim radios and a phone.

mod vm {
    use std::net::{IpAddr, Ipv4Addr};
    use std::thread;

    use netns_testbed::{
        Link, Need, Node, PATIENCE, Radio, Result, Stream, Topology, require, wait_until,
    };

    use super::super::machine::Machine;
    use super::super::page::Page;
    use crate::probe::expect_all;
    use crate::support;

    const POSITIONS: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 2, 3, 1));

    /// Makes its radios idle clients, as they come.
    fn reset(node: Node) -> Result {
        for radio in node.interfaces() {
            let name = &radio.name;
            node.run(&format!(
                "ip address flush {name}; ip link set {name} down; iw dev {name} set type managed"
            ))?;
        }
        Ok(())
    }

    /// Joins the access point, and takes what DHCP offers. Gives its address.
    fn connect(phone: Node, number: usize, password: &str) -> Result<String> {
        let own = phone.file("").display().to_string();
        phone.run(&format!(
            r#"printf 'network={{\nssid="team-{number}"\npsk="{password}"\nscan_freq=2462\n}}\n' >{own}wifi
            wpa_supplicant -B -i wlan0 -c {own}wifi >/dev/null
            printf '#!/bin/sh\n[ $1 != bound ] || {{ ip address add $ip/$mask dev wlan0; ip route add default via $router; echo $ip; }}' >{own}dhcp
            chmod +x {own}dhcp
            busybox udhcpc -i wlan0 -s {own}dhcp -f -q -n -t 40 -T 1 2>/dev/null"#
        ))
        .map(|address| address.trim().into())
    }

    fn on_each<T: Send>(step: impl Fn(usize) -> Result<T> + Sync) -> Result<Vec<T>> {
        thread::scope(|scope| {
            let steps = [1, 2, 3].map(|number| {
                let step = &step;
                scope.spawn(move || step(number))
            });
            steps.into_iter().map(|step| step.join().unwrap()).collect()
        })
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_guide_leads_from_bare_boards_to_phones_that_reach_each_other() -> Result {
        let tools = ["wpa_supplicant", "babeld", "dnsmasq", "busybox"].map(Need::Tool);
        require!(
            Need::Hwsim,
            Need::File("/lib/systemd/systemd"),
            tools[0],
            tools[1],
            tools[2],
            tools[3]
        );
        let boards = Topology::new(6, [(0, 1), (1, 2)]).with_radio(Radio::Ibss);
        let with_phone =
            |all: Topology, node| all.with_link(Link::new(node, node + 3).on_medium(1));
        let mesh = support::build((0..3).fold(boards, with_phone))?;
        mesh.nodes().try_for_each(reset)?;
        let page = Page::read("team.md");
        let machines = on_each(|number| {
            let machine = Machine::boot(mesh.node(number - 1))?;
            machine.run(&page.script("Install", number))?;
            Ok(machine)
        })?;

        machines[0].run(&page.script("Make the team's files", 1))?;
        for other in &machines[1..] {
            let [from, to] = [machines[0].path("root/team"), other.path("root")]
                .map(|path| path.display().to_string());
            mesh.node(0).run(&format!("cp -r {from} {to}"))?;
        }
        let password = machines[0].run("cat team/phones.txt")?;
        let addresses = on_each(|number| {
            let script = page.script("Set up each node", number);
            // The testbed's mesh is on the first radio.
            machines[number - 1]
                .run(&script.replace("MESH=wlan1 AP=wlan0", "MESH=wlan0 AP=wlan1"))?;
            connect(mesh.node(number + 2), number, password.trim())
        })?;

        for (from, to, ttl) in [(3, 2, 61), (4, 0, 62), (5, 1, 62)] {
            let answer = || {
                mesh.node(from)
                    .run(&format!("ping -c 1 -W 1 {}", addresses[to]))
            };
            wait_until(PATIENCE, || {
                Ok(answer().is_ok_and(|text| text.contains(&format!("ttl={ttl}"))))
            })?;
        }
        let listeners = [4, 5].map(|phone| mesh.node(phone).listen(POSITIONS));
        mesh.node(3)
            .send(Stream::to(POSITIONS).ttl(1).count(20).rate(10))?;
        for listener in listeners {
            expect_all(&listener?, 20)?;
        }
        let seen = machines[2].run(&page.script("Check", 3))?;
        assert!(
            seen.contains("3 nodes and 2 links, and 3 of the nodes answered.\n"),
            "{seen}"
        );
        assert!(
            seen.contains("routes unicast") && !seen.contains("warning"),
            "{seen}"
        );
        machines[0]
            .run("iw dev mesh0 station dump | grep 'MFP:.*yes'")
            .map(drop)
    }
}
