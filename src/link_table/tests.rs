use super::*;

const PLAIN: &str = "from\tto\tdelivery\tsignal_dbm\tsignal_sd\n\
                     0\t1\t0.75\t-70.5\t1.5\n1\t0\t1.00\t\t\n1\t2\t0.5\t-80\t\n";

fn parse(text: &str) -> Result<LinkTable, Fault> {
    LinkTable::parse(text.as_bytes())
}

fn plain() -> LinkTable {
    let link = |from, to, delivery, signal: Option<(f64, f64)>| Direction {
        from,
        to,
        delivery,
        signal: signal.map(|(mean_dbm, deviation_db)| Strength {
            mean_dbm,
            deviation_db,
        }),
    };
    let links = vec![
        link(0, 1, 0.75, Some((-70.5, 1.5))),
        link(1, 0, 1.0, None),
        link(1, 2, 0.5, Some((-80.0, 0.0))),
    ];
    LinkTable { nodes: 3, links }
}

#[test]
fn every_way_of_writing_a_table_gives_the_same_links() {
    for text in [
        PLAIN,
        "0,1,0.75,-70.5,1.5\n1,0,1\n1,2,.5,-80",
        "sep=;\nFrom;To;Delivery;Signal (dBm);SD\n1;2;0,75;-70,5;1,5\n2;1;1;;\n2;10;0,5;-80;\n;;;;\n",
        "\"Links; May, 2024\",,\n\n\"from\",\"to\",\"delivery\",\"signal\",\"signal sd\"\n\
         \"a, east\",b,\"75%\",\"−70,5 dBm\",1.5 dB\nb,\"a, east\",100 %,n/a,-\nb,c,50%,-80,\n",
        "# By \"us\n10.0.0.10, 10.0.0.11, 0.5, -80\n10.0.0.9, 10.0.0.10, 0.75, -70.5, 1.5\n10.0.0.10, 10.0.0.9, 1\n",
        "note,Target,Source,RSSI std,RSSI,Packet loss (%)\n\"two\nlines\",fd00::2,fd00::1,1.5,-70.5,25\n\
         ,FD00::1,fd00:0::2,,,0\n,fd00::a,fd00::2,,-80,50\n,fd00::2,fd00::a,,,100\n",
        "Unser Netz\nVon;Nach;Zustellung in %\nx;y;75;-70,5;1,5\ny;x;100\ny;z;50;-80\n",
    ] {
        assert_eq!(parse(text), Ok(plain()), "{text}");
    }
}

#[test]
fn every_encoding_gives_the_same_links() {
    let windows = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n"));
    for bytes in [
        windows.as_bytes().to_vec(),
        PLAIN.replace('\n', "\r").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        PLAIN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        b"a,\xe4,0.75,-70.5,1.5\n\xe4,a,1\n\xe4,\xf6,0.5,-80".to_vec(),
    ] {
        assert_eq!(LinkTable::parse(&bytes), Ok(plain()));
    }
}

#[test]
fn a_node_whose_links_deliver_nothing_is_still_a_node() {
    let table = parse("a,b,1\nb,c,0").unwrap();
    assert_eq!((table.nodes, table.links.len()), (3, 1));
}

#[test]
fn a_fault_names_its_line() {
    let below = |row: &str| format!("# Ours\r\n\r\n{PLAIN}\n\n{row}\n");
    for (text, line, cause) in [
        (below("2\t1\t75"), 9, "a percentage needs a %"),
        (below("2\t1\t101%"), 9, "not a percentage"),
        (below("2\t1\tNaN"), 9, "\"NaN\" is not a share"),
        (below("2\t1\t\u{1b}[m"), 9, "\"\\u{1b}[m\" is not a share"),
        (below("2\t1"), 9, "\"\" is not a share"),
        (below("2 1 0.5"), 9, "no node under `to`"),
        (below("2\t02\t0.5"), 9, "a link to itself"),
        (below("0\t1\t0.5"), 9, "line 4 has this direction"),
        (below("2\t1\t0.5\t70"), 9, "not a signal in dBm"),
        (below("2\t1\t0.5\t-70\t-1"), 9, "not a standard deviation"),
        (below("2\t1\t0.5\t\t1"), 9, "and no signal"),
        (below("2\t1\t1\t\t\t\"new\n2\t0\t1"), 9, "never closed"),
        ("a,b,most\nb,a,1".into(), 1, "\"most\" is not a share"),
        ("Ours\nfrom,to,etx\n0,1,1".into(), 2, "no column has"),
        ("from,to,delivery\n".into(), 1, "has no links"),
        (String::new(), 1, "has no links"),
    ] {
        let fault = parse(&text).unwrap_err();
        let is_right = fault.line == line && fault.message.contains(cause);
        assert!(is_right, "{text:?} gave {fault:?}");
    }
}
