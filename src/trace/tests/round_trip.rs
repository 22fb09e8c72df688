//! One workload, written in every format, comes back as it was or with a message that names a flag.

use proptest::prelude::*;

use super::*;

/// A request at a whole microsecond, with the pause after it.
#[derive(Debug, Clone, Copy)]
struct Written {
    us: u64,
    pause_us: u64,
    is_read: bool,
    sector: u64,
    sectors: u64,
}

fn line(format: &str, device: u64, request: Written) -> String {
    let Written {
        us,
        pause_us,
        is_read,
        sector,
        sectors,
    } = request;
    let offset = sector * 512;
    let bytes = sectors * 512;
    let read = u8::from(is_read);
    let (letter, word, scsi) = if is_read {
        ("R", "read", "28")
    } else {
        ("W", "write", "2a")
    };
    let ms = format!("{}.{:03}", us / 1000, us % 1000);
    let ns = us * 1000;
    let whole_s = us / 1_000_000;
    let seconds = |start: u64| format!("{}.{:06}", start + whole_s, us % 1_000_000);
    let event = format!("block_rq_issue: 8,{device} {letter} {bytes} () {sector} + {sectors} [a]");
    match format {
        "memsfs" => format!("{ms},{word},{sector},{sectors}"),
        "disksim" => format!("{ms} {device} {sector} {sectors} {read}"),
        "mqsim" => format!("{ns} {device} {sector} {sectors} {read}"),
        "disksim-validation" => format!("{letter} Hit {sector} {sectors} 700.0 {pause_us}.0"),
        "msr" => format!(
            "{},hm,{device},{word},{offset},{bytes},9",
            128_166_372_003_061_629 + us * 10
        ),
        "spc" => format!("{device},{sector},{bytes},{letter},{}", seconds(0)),
        "alibaba" => format!(
            "{device},{letter},{offset},{bytes},{}",
            1_577_808_000_000_626 + us
        ),
        "tencent" => format!(
            "{},{sector},{sectors},{},{device}",
            1_538_323_200 + whole_s,
            1 - read
        ),
        "systor" => format!(
            "{},0.0003,{letter},{device},{offset},{bytes}",
            seconds(1_455_606_000)
        ),
        "fiu" => format!(
            "{} 42 nfsd {sector} {sectors} {letter} 6 {device} 0cc175",
            89_966_000_000_000 + ns
        ),
        "cloudphysics" => format!("1,{},{scsi},{bytes},{sector}", 5_633_000 + whole_s),
        "blkparse" => format!(
            "8,{device} 0 1 {}000 9 D {letter} {sector} + {sectors} [a]",
            seconds(0)
        ),
        "ftrace" => format!("a-9 [000] ..... {}: {event}", seconds(100)),
        "perf" => format!("a 9 [000] {}: block:{event}", seconds(100)),
        "biosnoop" => format!("{} a 9 vda {letter} {sector} {bytes} 0.25", seconds(1)),
        "fio2" => format!("f {word} {offset} {bytes}\nf wait {pause_us} 0"),
        "fio3" => format!("{us} f {word} {offset} {bytes}"),
        "table" => format!("{bytes};{letter};{offset};{us}"),
        other => panic!("nothing writes the format {other}"),
    }
}

fn write(format: &Format, device: u64, has_header: bool, workload: &[Written]) -> Vec<u8> {
    let header = match format.name {
        "blktrace" => {
            let record =
                |r: &Written| blktrace_record(r.us * 1000, 7, (r.is_read, r.sector, r.sectors));
            return workload.iter().flat_map(record).collect();
        }
        "srt" => {
            let record = |r: &Written| srt_record((7, 1), r.us, (r.is_read, r.sector, r.sectors));
            return [
                SRT_HEADER.to_vec(),
                workload.iter().flat_map(record).collect(),
            ]
            .concat();
        }
        "fio2" => "fio version 2 iolog",
        "fio3" => "fio version 3 iolog",
        "table" => "size;op;offset;time_us",
        _ => format
            .table()
            .filter(|_| has_header)
            .map_or("", |table| table.header),
    };
    let lines = workload
        .iter()
        .map(|&request| line(format.name, device, request));
    format!("{header}\n{}\n", lines.format("\n")).into_bytes()
}

/// With the times that the format can hold.
fn expected(format: &Format, workload: &[Written]) -> Vec<Plain> {
    let pauses = [0]
        .into_iter()
        .chain(workload.iter().map(|request| request.pause_us));
    let plain = |(request, pause_us): (&Written, u64)| {
        let us = match format.name {
            "disksim-validation" => pause_us,
            "tencent" | "cloudphysics" => request.us / 1_000_000 * 1_000_000,
            _ => request.us,
        };
        (
            us as f64 / 1e3,
            request.is_read,
            request.sector,
            request.sectors,
        )
    };
    workload.iter().zip(pauses).map(plain).collect()
}

/// Small numbers and multiples of 512 are the ones that other formats could have.
fn workload() -> impl Strategy<Value = Vec<Written>> {
    let sector = prop_oneof![
        0..100_u64,
        (0..4000_u64).prop_map(|nth| nth * 512),
        0..1_u64 << 33
    ];
    let sectors = prop_oneof![Just(1), Just(8), Just(512), 1..2048_u64];
    let pause_us = prop_oneof![
        100..5000_u64,
        (1..50_u64).prop_map(|ms| ms * 1000),
        100..3_000_000_u64
    ];
    let request = (pause_us, any::<bool>(), sector, sectors);
    let requests = prop_oneof![1..2_usize, 2..40_usize]
        .prop_flat_map(move |count| prop::collection::vec(request.clone(), count));
    (requests, any::<Option<bool>>()).prop_map(|(requests, only)| {
        let mut next_us = 0;
        let written = |(pause_us, is_read, sector, sectors)| {
            next_us += pause_us;
            Written {
                us: next_us - pause_us,
                pause_us,
                is_read: only.unwrap_or(is_read),
                sector,
                sectors,
            }
        };
        requests.into_iter().map(written).collect()
    })
}

#[test]
fn a_format_in_which_no_line_moves_data_does_not_win_over_a_doubted_one() {
    let error = read(b"0 64 0 1 0\n").unwrap_err();
    let message = error.for_command();
    let words = ["as disksim", "as tencent", "--format"];
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

proptest! {
    #[test]
    fn every_format_gives_the_same_requests_or_names_the_flag_that_decides(
        workload in workload(),
        device in prop_oneof![0..2_u64, 0..6000_u64],
        has_header: bool,
    ) {
        for format in FORMATS {
            let file = write(format, device, has_header, &workload);
            let expected = expected(format, &workload);
            let named = read_as(&file, |options| options.format = Some(format)).map(|read| read.1);
            prop_assert_eq!(named, Ok(expected.clone()), "as {}", format);
            match read(&file) {
                Ok((_, requests)) => prop_assert_eq!(requests, expected, "{}", format),
                Err(error) => {
                    let message = error.for_command().to_owned();
                    let can_be_doubted = ["memsfs", "disksim", "mqsim", "disksim-validation", "tencent", "fiu"];
                    prop_assert!(can_be_doubted.contains(&format.name), "{}: {}", format, message);
                    let flags = ["--format", "--size-unit", "--time-unit"];
                    prop_assert!(flags.iter().any(|flag| message.contains(flag)), "{}: {}", format, message);
                }
            }
        }
    }
}
