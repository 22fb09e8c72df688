//! Each format, and files as people save them.

use std::io::Write;

use proptest::prelude::*;

use super::*;

const LOG: &str = "arrival_ms,op,lbn,sectors\n0,read,16,8\n1.5,write,2048,1\n4,read,24,16\n";

/// Time, whether it is a read, first sector and sectors.
type Plain = (f64, bool, u64, u64);
const EXPECTED: [Plain; 3] = [
    (0.0, true, 16, 8),
    (1.5, false, 2048, 1),
    (4.0, true, 24, 16),
];

fn read_with(
    bytes: impl AsRef<[u8]>,
    options: &TraceOptions,
) -> Result<(TraceSummary, Vec<Plain>)> {
    let trace = Trace::from_stream(Box::new(bytes.as_ref()), options)?;
    let plain = |r: Request| {
        (
            (r.time_ms * 1e6).round() / 1e6,
            r.op == Op::Read,
            r.offset / 512,
            r.bytes / 512,
        )
    };
    Ok((
        trace.summary.clone(),
        trace
            .requests()
            .map(|request| plain(request.unwrap()))
            .collect(),
    ))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<(TraceSummary, Vec<Plain>)> {
    read_with(bytes, &TraceOptions::default())
}

const BLKPARSE: &str = "Input file sda.blktrace.0 added
  8,0 1 1 7.000000000 9 Q R 16 + 8 [a b]\n  8,0 1 2 7.000000000 9 G R 16 + 8 [a b]\n  8,0 1 3 7.000000000 9 P N [a b]
  8,0 1 4 7.000000000 9 D RA 16 + 8 [a b]\n  8,0 1 5 7.000100000 0 R RA 16 + 8 [0]\n  8,0 1 6 7.000200000 9 D RA 16 + 8 [a b]
  8,0 1 7 7.001000000 0 C RA 16 + 8 [0]\n  8,0 1 8 7.001500000 9 D FWS 2048 + 1 [a]\n  8,0 1 9 7.002000000 9 D FN [a]
  8,0 1 10 7.003000000 9 D DS 0 + 99 [a]\n  8,0 1 0 7.003000000 0 m N a message\n  8,0 1 11 7.004000000 9 D R 24 + 16 [a]
CPU1 (8,0):\n Reads Queued: 1, 4KiB Writes Queued: 0, 0KiB\nEvents (8,0): 11 entries\n";

const SAMPLES: [(TraceFormat, &str); 7] = [
    (TraceFormat::Log, LOG),
    (
        TraceFormat::DiskSim,
        "10.25\t3\t16\t8\t1\n11.75\t3\t2048\t1\t0\n14.25\t3\t24\t16\t1\n",
    ),
    (
        TraceFormat::MqSim,
        "5000000 0 16 8 1\n6500000 0 2048 1 0\n9000000 0 24 16 1\n",
    ),
    (
        TraceFormat::Spc,
        "0,16,4096,r,2.0\n0,2048,512,W,2.0015,extra\n0,9,0,r,2.002\n0,24,8192,R,2.004\n",
    ),
    (
        TraceFormat::Msr,
        "128166372003061629,hm,1,Read,8192,4096,13\n128166372003076629,hm,1,Write,1048576,512,9\n128166372003101629,hm,1,Read,12288,8192,7\n",
    ),
    (
        TraceFormat::Fio3,
        "fio version 3 iolog\n3 /a b add\n9 /a b open\n20 /a b read 8192 4096\n1520 /a b write 1048576 512\n1600 /a b sync 0 0\n4020 /a b read 12288 8192\n4100 /a b close\n",
    ),
    (TraceFormat::Blkparse, BLKPARSE),
];

#[test]
fn every_format_is_detected_and_gives_the_same_requests() {
    for (format, text) in SAMPLES {
        let (summary, requests) = read(text).unwrap();
        assert_eq!(
            (summary.format, summary.requests, &requests[..]),
            (format, 3, &EXPECTED[..])
        );
        assert!((summary.duration_ms - 4.0).abs() < 1e-9);
    }
    let pauses = [EXPECTED[0], EXPECTED[1], (2.5, true, 24, 16)];
    assert_eq!(
        read("R Hit 16 8 700.0 1500.0\nW Hit 2048 1 600.0 2500.0\nR Hit 24 16 900.0 5.0\n")
            .unwrap()
            .1,
        pauses
    );
    assert_eq!(read("fio version 2 iolog\nf add\nf read 8192 4096\nf wait 1500 0\nf write 1048576 512\nf wait 2500 0\nf read 12288 8192\n").unwrap().1, pauses);
    assert_eq!(
        read(BLKPARSE.replace(" D ", " A ")).unwrap().1,
        EXPECTED[..1]
    );
}

#[test]
fn a_file_as_people_save_it_gives_the_clean_files_result() {
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for (format, text) in SAMPLES {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        gzip.write_all(text.as_bytes()).unwrap();
        let texts = [
            format!("\u{feff}{text}"),
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            text.replace('\n', " \n\n# a comment\n,,,\n"),
            text.trim_end().to_owned(),
            text.to_uppercase(),
            format!("Run 3 of Tuesday\n\n{text}"),
        ];
        let others = [
            gzip.finish().unwrap(),
            utf16(format!("\u{feff}{text}"), u16::to_le_bytes),
            utf16(text.into(), u16::to_be_bytes),
            [b"# caf\xe9\n", text.as_bytes()].concat(),
        ];
        for (nth, saved) in texts
            .map(String::into_bytes)
            .into_iter()
            .chain(others)
            .enumerate()
        {
            assert_eq!(
                read(saved).map(|read| read.1),
                Ok(EXPECTED.into()),
                "{format}, variant {nth}"
            );
        }
    }
    for saved in [
        LOG.replace(',', "\t"),
        LOG.replace(',', " , "),
        LOG.replace(',', ";").replace('.', ","),
        LOG.replace(',', " ").replace('.', ","),
        LOG.lines()
            .map(|line| format!("\"{}\"\n", line.replace(',', "\",\"").replace('.', ",")))
            .collect(),
        LOG.split_once('\n').unwrap().1.to_owned(),
        "note,Sectors,LBN,Op,Arrival (ms)\na,8.0,16,R,0\n\"b, c\",16,24,R,4e0\n,1,2048,W,1.5\n"
            .to_owned(),
        SAMPLES[1].1.replace('.', ","),
        "10.25 3.0 16.0 8.0 1.0\n11.75 3 2048 1 0.0\n14.25 3 24 16 1\n".to_owned(),
        "0,hm,0,Read,8192,4096,1\n15000,HM,0,Write,1048576,512,1\n40000,hm,0.0,Read,12288,8192,1\n"
            .to_owned(),
        format!(
            "time;device;block;count;flags\n{}",
            SAMPLES[1].1.replace('\t', ";").replace('.', ",")
        ),
    ] {
        assert_eq!(
            read(&saved).map(|read| read.1),
            Ok(EXPECTED.into()),
            "{saved}"
        );
    }
}

#[test]
fn a_bad_line_is_an_error_with_its_number_and_its_text() {
    for (line, words) in [
        ("5,erase,1,1", "read or write"),
        ("5,read,-1,1", "whole number"),
        ("5,read,1.000,1", "separators"),
        ("5,read,1,0", "no sectors"),
        ("5,read,1,2097153", "1 GiB"),
        ("5,read,99999999999999999,1", "2^56"),
        ("nan,read,1,1", "0 or more"),
        ("#N/A,read,1,1", "0 or more"),
        ("5,read,1", "sectors is missing"),
        ("5,read,1,024,8", "5 cells"),
        ("5,read,800,83,write,16,8", "7 cells"),
    ] {
        let error = read(format!("{LOG}\n{line}\n")).unwrap_err().to_string();
        assert!(
            error.contains(&format!("line 6 (\"{line}\")")) && error.contains(words),
            "{error}"
        );
    }
    for (format, text) in SAMPLES {
        let lines: Vec<&str> = text.lines().collect();
        assert!(
            read(format!("{}\n17 oops\n", lines[..3].join("\n")))
                .unwrap_err()
                .to_string()
                .contains("line 4"),
            "{format}"
        );
    }
    for (text, words) in [
        (String::new(), "no request"),
        ("x 3 16 8 1\n1.5 3 16 8 1\n".to_owned(), "line 1"),
        (
            "arrival_ms,op,lbn\n1,read,1\n".to_owned(),
            "no column sectors",
        ),
        ("1".repeat(1 << 20), "4096 bytes"),
        ("ELF\0\0".to_owned(), "not text"),
        ("some\nprose\n".to_owned(), "no format"),
        (format!("{LOG}1e18,read,1,1"), "30 years"),
        (
            format!("{}0,read,1,1", "9,read,1,1\n".repeat(70_000)),
            "sort the trace",
        ),
    ] {
        assert!(
            read(text).unwrap_err().to_string().contains(words),
            "{words}"
        );
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_an_error() {
    for (text, words) in [
        (
            "arrival_ms\top\tlbn\tsectors\tnote\n1\tread\t\t800\t2\n",
            "4 cells",
        ),
        ("1,read,8,8\n2,read,1,024,8\n", "5 cells"),
        ("0,100,4096,r,0.1\n0,200,4096,w,1,25\n", "decimal point"),
        ("990;read;8;8\n1.000;read;8;8\n", "thousands"),
        ("999.5 0 8 8 1\n1,000 0 8 8 1\n", "thousands"),
        (&SAMPLES[5].1.repeat(2), "a second run"),
        (
            "Time (s),Op,Offset,Size\n0.5,Read,4096,4096\n",
            "\"Offset\" does not fit",
        ),
        (
            "arrival_us,op,lbn,bytes\n500,read,8,4096\n",
            "\"bytes\" does not fit",
        ),
        (
            "time,device,size,lbn,flags\n0.5,0,8,1000,1\n",
            "\"size\" does not fit",
        ),
        (&BLKPARSE.replace(" C RA", " Z RA"), "action"),
        (&BLKPARSE.replace(" D FWS", " D XYZ"), "kind of request"),
    ] {
        let error = read(text).map(|read| read.1).unwrap_err().to_string();
        assert!(error.contains(words), "{text}: {error}");
    }
}

#[test]
fn a_header_gives_the_time_unit_and_disorder_is_reported() {
    let summary = read("time_ns device lbn sectors type\n10 0 100 8 1\n110 0 200 8 1\n")
        .unwrap()
        .0;
    assert_eq!(summary.time_unit, TimeUnit::Nanoseconds);
    let notes = read(SAMPLES[1].1.repeat(2)).unwrap().0.notes.concat();
    assert!(
        notes.contains("by up to 4.000 ms, and replayed in the order of their times: 2 requests"),
        "{notes}"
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
fn whole_times_that_could_be_either_unit_are_asked_about() {
    let text = "0 0 1 1 1\n2000 0 1 1 1\n";
    assert!(read(text).unwrap_err().to_string().contains("--time-unit"));
    let told = |options| read_with(text, &options).unwrap().0.duration_ms;
    assert_eq!(
        told(TraceOptions {
            time_unit: Some(TimeUnit::Microseconds),
            ..TraceOptions::default()
        }),
        2.0
    );
    assert_eq!(
        told(TraceOptions {
            format: Some(TraceFormat::MqSim),
            ..TraceOptions::default()
        }),
        0.002
    );
    assert_eq!(read("0 0 1 1 1\n20 0 1 1 1\n").unwrap().0.duration_ms, 20.0);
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
    assert!(pick("0").unwrap_err().to_string().ends_with("one of 9 10"));
}

proptest! {
    #[test]
    fn no_edit_of_a_trace_causes_a_panic(sample in 0..SAMPLES.len(), edits in prop::collection::vec((any::<usize>(), "[-0-9,;. \"\ne+]{0,22}"), 1..4)) {
        let mut text = SAMPLES[sample].1.to_owned();
        edits.iter().for_each(|(at, edit)| text.insert_str(at % text.len(), edit));
        if let Ok((summary, requests)) = read(text) {
            prop_assert!(summary.requests == requests.len() as u64 && requests.iter().all(|request| request.0 >= 0.0));
        }
    }
}
