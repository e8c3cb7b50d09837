//! Runs the commands of `docs/deployment.md` on machines with hwsim radios.

mod vm {
    use std::{fs, thread};

    use netns_testbed::{
        GROUP_V4, GROUP_V6, Mesh, Need, Node, PATIENCE, Radio, Result, Stream, Topology, require,
        wait_until,
    };

    use super::super::machine::{Machine, REPOSITORY};
    use crate::probe::{expect_all, join, wait_known};
    use crate::support;

    /// The shell blocks under one heading of the page.
    fn blocks(heading: &str) -> Vec<String> {
        let page = fs::read_to_string(format!("{REPOSITORY}/docs/deployment.md")).unwrap();
        let (_, rest) = (page.split_once(&format!("# {heading}\n"))).expect(heading);
        let section = rest.split("\n##").next().unwrap();
        let starts = section.split("```sh\n").skip(1);
        Vec::from_iter(starts.map(|block| block.split("```").next().unwrap().to_owned()))
    }

    /// Runs a section, with the machine's own number where the page has 1.
    fn follow(machine: &Machine, number: usize, heading: &str) -> Result {
        let script = blocks(heading).concat();
        assert!(!script.is_empty(), "no commands under {heading}");
        let script = script.replace("N=1 ", &format!("N={number} "));
        machine.run(&script).map(drop)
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
        let [listen, send] = &blocks("A stream")[..] else {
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

    /// Runs a section on every node of a mesh, each with its own number and its own files.
    fn follow_on_each(mesh: &Mesh, heading: &str) -> Result {
        mesh.nodes().try_for_each(|node| {
            let script = (blocks(heading).concat())
                .replace("N=1 ", &format!("N={} ", node.number() + 1))
                .replace("/etc/wpa_supplicant/", &node.file("").to_string_lossy())
                .replace("/run/babeld", &node.file("babeld").to_string_lossy());
            node.run(&format!("{{\n{script}\n}} >/dev/null")).map(drop)
        })
    }

    #[test]
    #[ignore = "needs Debian's kernel"]
    fn an_encrypted_mesh_with_babeld_carries_a_ping_and_a_stream_over_three_hops() -> Result {
        require!(
            Need::Hwsim,
            Need::Tool("wpa_supplicant"),
            Need::Tool("babeld"),
            Need::Tool("ping")
        );
        let mesh = support::build(Topology::line(4).with_radio(Radio::Ibss))?;
        for node in mesh.nodes() {
            node.run(
                "ip address flush wlan0; ip link set wlan0 down; iw dev wlan0 set type managed",
            )?;
        }
        for heading in ["Encrypted 802.11s", "Addresses", "Unicast with babeld"] {
            follow_on_each(&mesh, heading)?;
        }
        mesh.start_all()?;
        let (first, last) = (mesh.node(0), mesh.node(3));
        for address in ["10.77.0.4", "fd77::4"] {
            let answer = || first.run(&format!("ping -c 1 -W 1 {address}"));
            wait_until(PATIENCE, || {
                Ok(answer().is_ok_and(|text| text.contains("ttl=62")))
            })?;
        }
        first.run("iw dev wlan0 station dump | grep 'MFP:.*yes'")?;
        let findings = first.run(&format!(
            "{} doctor --config {}",
            env!("CARGO_BIN_EXE_odmrpd"),
            first.config_path().display()
        ))?;
        assert!(!findings.contains("warning"), "{findings}");
        for group in [GROUP_V4, GROUP_V6] {
            let listener = join(last, group)?;
            wait_known(&mesh, group)?;
            first.send(Stream::to(group))?;
            expect_all(&listener, 100)?;
        }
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
            blocks("IBSS").concat()
        ))?;
        follow(&machines[0], 1, "At every boot")?;
        machines[0].wait("iw dev wlan0 info | grep 'type IBSS'")
    }
}
