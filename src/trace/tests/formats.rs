//! What is particular to each format.

use super::*;

#[test]
fn every_format_is_detected_and_gives_the_same_requests() {
    for format in FORMATS {
        let (summary, requests) = read(sample(format.name)).unwrap();
        let (times, duration_ms) = match format.name {
            "disksim-validation" => ([0.0, 1.5, 2.5], 4.0),
            "tencent" | "cloudphysics" => ([0.0, 1000.0, 4000.0], 4000.0),
            _ => (EXPECTED.map(|request| request.0), 4.0),
        };
        let expected = EXPECTED
            .into_iter()
            .zip(times)
            .map(|(request, ms)| (ms, request.1, request.2, request.3));
        assert_eq!(
            (summary.format, summary.requests, requests),
            (format, 3, expected.collect())
        );
        assert!((summary.duration_ms - duration_ms).abs() < 1e-9);
        assert_eq!(
            (summary.mean_request_bytes, summary.read_share),
            (12800.0 / 3.0, 2.0 / 3.0)
        );
    }
    assert_eq!(
        read(sample_text("blkparse").replace(" D ", " A "))
            .unwrap()
            .1,
        EXPECTED[..1]
    );
}

#[test]
fn a_device_without_dispatches_keeps_its_requests_beside_one_that_has_them() {
    let text = "8,0 0 1 0.000 1 Q R 100 + 8 [a]\n8,0 0 3 0.002 1 D R 100 + 8 [a]\n253,0 0 1 0.003 1 Q W 900 + 8 [a]\n253,0 0 2 0.004 1 C W 900 + 8 [0]\n";
    assert_eq!(
        read(text).unwrap().1,
        [(0.0, true, 100, 8), (1.0, false, 2948, 8)]
    );
}

#[test]
fn devices_lie_side_by_side_unless_one_is_picked() {
    let text = "0.5 10 5 1 1\n1.5 9 3000 1 1\n2.5 10 6 1 1\n";
    assert_eq!(
        read(text)
            .unwrap()
            .1
            .iter()
            .map(|request| request.2)
            .collect::<Vec<_>>(),
        [4101, 3000, 4102]
    );
    let pick = |device: &str| {
        read_with(
            text,
            &TraceOptions {
                device: Some(device.into()),
                ..TraceOptions::default()
            },
        )
    };
    assert_eq!(
        pick("10").unwrap().1,
        [(0.0, true, 5, 1), (2.0, true, 6, 1)]
    );
    assert!(
        pick("0")
            .unwrap_err()
            .for_command()
            .to_owned()
            .ends_with("one of 9 10")
    );
}

#[test]
fn a_number_that_two_hosts_have_picks_no_device() {
    let text =
        "128166372003061629,hm,0,Read,4096,512,100\n128166372013061629,prn,0,Read,8192,512,100\n";
    let pick = |device: &str| read_as(text, |options| options.device = Some(device.into()));
    assert_eq!(pick("prn:0").unwrap().1, [(0.0, true, 16, 1)]);
    let refusal = pick("0").unwrap_err().for_command().to_owned();
    assert!(
        refusal.ends_with("more than one device \"0\"; choose one of hm:0 prn:0"),
        "{refusal}"
    );
}

#[test]
fn the_manual_lists_each_format_as_the_catalog_describes_it() {
    let manual = include_str!("../../../docs/traces.md").replace('`', "");
    let table = manual
        .split("| --format |")
        .nth(1)
        .unwrap()
        .split("\n\n")
        .next()
        .unwrap();
    let row = |format: &Format| {
        let unit = format
            .time_unit
            .map_or("any".to_owned(), |unit| unit.to_string());
        format!("| {format} | {} | {unit} |", format.description)
    };
    assert_eq!(
        Vec::from_iter(table.lines().skip(2)),
        Vec::from_iter(FORMATS.iter().map(row))
    );
}

#[test]
fn blkparse_may_name_any_number_of_files_and_add_totals_for_each_program() {
    let files =
        String::from_iter((0..512).map(|cpu| format!("Input file sda.blktrace.{cpu} added\n")));
    let programs = "Web Content (977)\n Reads Queued: 1, 4KiB Writes Queued: 0, 0KiB\n Allocation wait: 0\n\nCPU1 (8,0):";
    let (summary, requests) =
        read(files + &sample_text("blkparse").replace("CPU1 (8,0):", programs)).unwrap();
    assert_eq!(requests, EXPECTED);
    assert!(!summary.notes.concat().contains("title"));
}

#[test]
fn fio_actions_without_data_are_counted_and_passed_over() {
    let actions =
        "1600 /a b syncfs 0 0\n1601 /a b trim 0 4096\n1602 /a b later_action 0 0\n1603 /a b sync";
    let (summary, requests) = read(sample_text("fio3").replace("1600 /a b sync", actions)).unwrap();
    assert_eq!(requests, EXPECTED);
    assert!(summary.notes.concat().contains("4 operations without data"));
}

#[test]
fn blktrace_is_read_in_either_byte_order_and_a_cut_record_is_an_error() {
    let record = |(ms, is_read, sector, sectors): Plain| {
        blktrace_record((ms * 1e6) as u64, 7, (is_read, sector, sectors))
    };
    let little = EXPECTED.map(record).concat();
    let mut big = little.clone();
    for record in big.chunks_mut(48) {
        for (at, length) in [
            (0, 4),
            (4, 4),
            (8, 8),
            (16, 8),
            (24, 4),
            (28, 4),
            (32, 4),
            (36, 4),
        ] {
            record[at..at + length].reverse();
        }
    }
    assert_eq!(read(&little).unwrap().1, EXPECTED);
    assert_eq!(read(&big).unwrap().1, EXPECTED);
    assert_refused(read(&little[..100]), &["record 3", "ends in the middle"]);
}

#[test]
fn dropped_events_are_reported() {
    let text = sample_text("ftrace").replacen("\n a-9", "\nCPU:1 [LOST 27 EVENTS]\n a-9", 1);
    assert!(
        read(text)
            .unwrap()
            .0
            .notes
            .concat()
            .contains("dropped events in 1 place")
    );
}

#[test]
fn a_line_of_fiu_may_have_any_number_of_hashes() {
    let text = sample_text("fiu")
        .replace(" 0cc175", "")
        .replace(" 92eb5f", &" 92eb5f".repeat(8));
    assert_eq!(read(text).unwrap().1, EXPECTED);
}

#[test]
fn srt_gives_its_responses_passes_over_suspects_and_names_what_it_cannot_read() {
    let file = |kinds: &[(u32, u32)]| {
        let records = kinds.iter().map(|&kind| srt_record(kind, 0, (true, 8, 8)));
        [SRT_HEADER.to_vec(), records.concat()].concat()
    };
    let summary = read(file(&[(7, 1), (7, 4)])).unwrap().0;
    assert_eq!(summary.requests, 1);
    assert!((summary.recorded.unwrap().response_ms.summary.mean - 0.7).abs() < 1e-9);
    assert_refused(read(file(&[(7, 1), (5, 1)])), &["record 2", "version 5"]);
    assert_refused(read(file(&[(4, 1)])), &["damaged"]);
    let mut unsized_disk = sample("srt");
    let at = unsized_disk.windows(3).position(|it| it == b"256").unwrap();
    unsized_disk[at] = b'x';
    assert_refused(read(unsized_disk), &["no sectorsize"]);
    assert_refused(read(&file(&[(7, 1)])[..60]), &["record 1", "cut short"]);
    assert_refused(read(&SRT_HEADER[..12]), &["header has no end"]);
}

#[test]
fn biosnoops_polls_are_no_reads_and_its_pattern_may_touch_the_size() {
    let text = "0.000 ? 0 R 0 8 R 0.20\n1.000 dd 7 vda R 16 1048576S 0.20\n";
    let (summary, requests) = read(text).unwrap();
    assert_eq!(requests, [(0.0, true, 16, 2048)]);
    assert!(
        summary.notes.concat().contains("without data"),
        "{:?}",
        summary.notes
    );
}

#[test]
fn blkparse_prints_events_from_before_its_zero_as_a_large_time() {
    let text = ["0.000000000", "1266874887.709551616", "0.001000000"]
        .map(|time| format!("8,0 0 1 {time} 9 D R 8 + 8 [a]\n"));
    let times = read(text.concat()).unwrap().1.into_iter().map(|it| it.0);
    assert_eq!(Vec::from_iter(times), [0.0, 2000.0, 2001.0]);
}
