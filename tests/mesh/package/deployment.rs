//! Runs the commands of `docs/deployment.md` on machines with hwsim radios.

mod vm {
    use std::thread;

    use netns_testbed::{Need, Node, Radio, Result, Topology, require};

    use super::super::machine::Machine;
    use super::super::page::Page;
    use crate::support;

    fn page() -> Page {
        Page::read("deployment.md")
    }

    fn follow(machine: &Machine, number: usize, heading: &str) -> Result {
        machine.run(&page().script(heading, number)).map(drop)
    }

    /// A machine as it comes: its radio is an idle client, and its firewall lets nothing in or through.
    fn bare(node: Node) -> Result<Machine> {
        node.run(
            "ip address flush wlan0; ip link set wlan0 down; iw dev wlan0 set type managed
            nft 'table inet filter {
                chain input { type filter hook input priority 0; policy drop; }
                chain forward { type filter hook forward priority 0; policy drop; }
            }'",
        )?;
        Machine::boot(node)
    }

    fn stream(sender: &Machine, receiver: &Machine, group: &str) -> Result {
        let [listen, send] = &page().blocks("A stream")[..] else {
            panic!("expected one block for each machine");
        };
        for machine in [sender, receiver] {
            machine
                .wait("test \"$(odmrpd show neighbors --json | grep -c 'symmetric.*true')\" = 2")?;
        }
        let [listen, send] = [listen, send].map(|block| block.replace("239.1.1.1", group));
        receiver.run(&format!("{{ {listen} }} >{group}.log 2>&1 &"))?;
        receiver.wait(&format!("odmrpd show groups | grep -F {group}"))?;
        sender.run(&send)?;
        let report = receiver.wait(&format!("grep -E ' 0/ *[1-9][0-9]+ +.0%' {group}.log"));
        eprintln!("{}", receiver.run(&format!("cat {group}.log"))?);
        report?;
        receiver.run(&format!("odmrpd show flows | grep -F {group}"))?;
        Ok(())
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn the_pages_commands_lead_from_bare_machines_to_a_stream() -> Result {
        let systemd = Need::File("/lib/systemd/systemd");
        require!(Need::Hwsim, Need::Tool("iperf"), systemd);
        let mesh = support::build(Topology::line(2).with_radio(Radio::Ibss))?;
        let set_up = |number: usize| {
            let machine = bare(mesh.node(number - 1))?;
            for heading in ["Install", "IBSS", "Addresses", "Firewall", "Start"] {
                follow(&machine, number, heading)?;
            }
            Result::Ok(machine)
        };
        let (first, second) = thread::scope(|scope| {
            let second = scope.spawn(|| set_up(2));
            (set_up(1), second.join().unwrap())
        });
        let machines = [first?, second?];
        stream(&machines[0], &machines[1], "239.1.1.1")?;
        machines[1].run("systemctl restart odmrpd && odmrpd history | grep '^239.1.1.1 .* yes'")?;

        for machine in &machines {
            follow(machine, 0, "802.11s")?;
            machine.run("! odmrpd doctor | grep -E '^(warning|fault) .*(802.11s|Peers)'")?;
        }
        for (machine, number) in machines.iter().zip(1..) {
            follow(machine, number, "Addresses")?;
            machine.wait("iw dev wlan0 station dump | grep ESTAB")?;
        }
        stream(&machines[1], &machines[0], "239.1.1.2")?;

        machines[0].run(&format!(
            "printf '%s' '{}' >/usr/local/sbin/mesh-up",
            page().script("IBSS", 1)
        ))?;
        follow(&machines[0], 1, "At every boot")?;
        machines[0].wait("iw dev wlan0 info | grep 'type IBSS'")?;
        follow(&machines[0], 1, "Unicast with babeld")?;
        machines[0].wait("odmrpd doctor | grep 'Another program routes unicast'")
    }

    /// The team's guide has a test of its own with encrypted 802.11s and babeld.
    mod extra {
        use netns_testbed::{GROUP_V4, GROUP_V6, PATIENCE, Stream, wait_until};

        use super::*;
        use crate::package::machine::REPOSITORY;
        use crate::probe::{entry, expect_all, join};

        fn with_babeld_it_carries_a_ping_and_a_stream_over_three_hops(recipe: &str) -> Result {
            let tools = ["wpa_supplicant", "babeld", "ping"].map(Need::Tool);
            require!(Need::Hwsim, tools[0], tools[1], tools[2]);
            let mesh = support::build(Topology::line(5).with_radio(Radio::Ibss))?;
            for node in mesh.nodes() {
                let own = node.file("").display().to_string();
                let script =
                    [recipe, "Addresses"].map(|heading| page().script(heading, node.number() + 1));
                let script = script.concat().replace("/etc/wpa_supplicant/", &own);
                let script = match node.number() {
                    4 => script.replace("a long password", "a wrong password"),
                    _ => script,
                };
                node.run(&format!(
                    "ip address flush wlan0; ip link set wlan0 down; iw dev wlan0 set type managed
                    {{ {script} }} >/dev/null
                    sysctl -qw net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.wlan0.send_redirects=0
                    sed s/mesh0/wlan0/ {REPOSITORY}/config/babeld.conf >{own}babeld.conf
                    babeld -D -I '' -L {own}babeld.log -S {own}babeld.state -c {own}babeld.conf"
                ))?;
            }
            mesh.nodes().take(4).try_for_each(|node| node.start())?;
            let (first, last) = (mesh.node(0), mesh.node(3));
            for address in ["10.77.0.4", "fd77::4"] {
                let answer = || first.run(&format!("ping -c 1 -W 1 {address}"));
                wait_until(PATIENCE, || {
                    Ok(answer().is_ok_and(|text| text.contains("ttl=62")))
                })?;
            }
            assert!(
                last.run("ping -c 3 -W 1 10.77.0.5").is_err(),
                "it has another password"
            );
            if recipe.contains("802.11s") {
                first.run("iw dev wlan0 station dump | grep 'MFP:.*yes'")?;
            }
            let findings = first.run(&format!(
                "{} doctor --config {}",
                env!("CARGO_BIN_EXE_odmrpd"),
                first.config_path().display()
            ))?;
            assert!(!findings.contains("warning"), "{findings}");
            for group in [GROUP_V4, GROUP_V6] {
                let listener = join(last, group)?;
                wait_until(PATIENCE, || {
                    Ok(entry(first, "groups", group)?["mesh_listens"] == true)
                })?;
                first.send(Stream::to(group))?;
                expect_all(&listener, 100)?;
            }
            Ok(())
        }

        #[test]
        #[ignore = "needs Debian's kernel"]
        fn encrypted_802_11s() -> Result {
            with_babeld_it_carries_a_ping_and_a_stream_over_three_hops("Encrypted 802.11s")
        }

        #[test]
        #[ignore = "needs Debian's kernel"]
        fn encrypted_ibss() -> Result {
            with_babeld_it_carries_a_ping_and_a_stream_over_three_hops("Encrypted IBSS")
        }
    }
}
