//! Tables that look alike, headers, and the flags that decide.

use super::*;

const IN_BYTES: &str = "10.25 3 8192 4096 1\n11.75 3 1048576 512 0\n14.25 3 12288 8192 1\n";

#[test]
fn disksims_columns_with_bytes_are_refused_until_a_flag_decides() {
    assert_refused(
        read(IN_BYTES),
        &["--size-unit bytes", "--size-unit sectors"],
    );
    let with = |unit| {
        read_as(IN_BYTES, |options| options.size_unit = Some(unit))
            .unwrap()
            .1
    };
    assert_eq!(with(SizeUnit::Bytes), EXPECTED);
    assert_eq!(with(SizeUnit::Sectors)[0], (0.0, true, 8192, 4096));
    let mixed = "10.25 3 16 4096 1\n11.75 3 2048 512 0\n14.25 3 24 8192 1\n";
    assert_refused(read(mixed), &["--size-unit"]);
    let (summary, _) = read_as(mixed, |options| options.size_unit = Some(SizeUnit::Bytes)).unwrap();
    assert!(summary.notes.concat().contains("--offset-unit sectors"));
    let both = read_as(mixed, |options| {
        options.size_unit = Some(SizeUnit::Bytes);
        options.offset_unit = Some(SizeUnit::Sectors);
    });
    assert_eq!(both.unwrap().1, EXPECTED);
}

#[test]
fn a_format_that_is_named_is_used_with_a_note_on_its_sizes() {
    let (summary, _) = read_as(IN_BYTES, |options| {
        options.format = Some(Format::named("disksim"))
    })
    .unwrap();
    assert!(summary.notes.concat().contains("look like bytes"));
}

#[test]
fn tables_with_the_same_number_of_columns_are_told_apart_by_their_values() {
    for (format, text, bytes) in [
        (
            "tencent",
            "1538323202,2048008,16,1,1283\n1538323207,1000,8,1,1283\n",
            6144.0,
        ),
        (
            "tencent",
            "1538323202,2048008,16,1,0\n1538323207,1000,8,1,0\n",
            6144.0,
        ),
        (
            "cloudphysics",
            "1,5633000,28,4096,2048000\n1,5633002,28,8192,100\n",
            6144.0,
        ),
        ("alibaba", "7,W,512000,4096,1600000000007100\n", 4096.0),
        ("disksim", "1 0 28 1 1\n2 0 8 1 0\n", 512.0),
    ] {
        let summary = read(text).unwrap().0;
        assert_eq!(
            (summary.format.name, summary.mean_request_bytes),
            (format, bytes)
        );
    }
}

#[test]
fn where_no_reading_or_two_fit_the_message_names_them() {
    let alibaba_from_zero = "7,R,8192,4096,100\n7,W,1048576,512,1600\n7,R,12288,8192,4100\n";
    for (text, words) in [
        (
            "1538323202,0,16,1,0\n1538323207,8,8,1,0\n",
            &["--format disksim", "--format tencent"][..],
        ),
        (alibaba_from_zero, &["as memsfs", "as alibaba", "--format"]),
        (
            "2,2048008,16,1,1283\n7,1000,8,1,1283\n",
            &["as disksim", "as tencent"],
        ),
        (
            "100,8192,4096,R,0\n1600,1048576,512,W,0\n4100,12288,8192,R,0\n",
            &["as spc", "--columns"],
        ),
        (
            "0,16,8,r,2.0\n0,2048,1,w,2.1\n",
            &["look like sectors", "--size-unit"],
        ),
        (
            "0.5 host 1 R 8192 4096 0.2\n",
            &["as biosnoop", "--columns"],
        ),
        ("1538323202,0,512,1,0\n", &["--format tencent"]),
        ("0.5 8192 4096\n", &["line 1", "--columns"]),
    ] {
        assert_refused(read(text), words);
    }
    let in_bytes = read_as(alibaba_from_zero, |options| {
        options.size_unit = Some(SizeUnit::Bytes)
    });
    assert_refused(in_bytes, &["as alibaba"]);
    let named = read_as(alibaba_from_zero, |options| {
        options.format = Some(Format::named("alibaba"))
    });
    assert_eq!(named.unwrap().1, EXPECTED);
}

#[test]
fn a_header_with_common_names_needs_no_flag() {
    for text in [
        "arrival_us,op,lbn,bytes\n0,read,16,4096\n1500,write,2048,512\n4000,read,24,8192\n",
        "timestamp,type,offset,size\n0,R,8192,4096\n1500,W,1048576,512\n4000,R,12288,8192\n",
        "time,op,offset,size\n0.0001,R,16,8\n0.0016,W,2048,1\n0.0041,R,24,16\n",
        ",isWrite,sectorCount,LBA,Time [ms]\n0,0,8,16,0\n1,1,1,2048,1.5\n2,0,16,24,4\n",
        "# time_us is_read offset_bytes length\n0 1 8192 4096\n1500 0 1048576 512\n4000 1 12288 8192\n",
        "pid comm rwbs sector nr_sector ts_ns\n----\n9 a RA 16 8 0\n9 a FF 0 0 9\n9 a WS 2048 1 1500000\n9 a R 24 16 4000000\n",
    ] {
        assert_eq!(read(text).map(|read| read.1), Ok(EXPECTED.into()), "{text}");
    }
}

#[test]
fn a_header_that_leaves_something_open_names_the_flag() {
    for (text, flag) in [
        ("time_ms,op,offset,size\n0,R,1001,4096\n", "--offset-unit"),
        ("time_ms,op,offset,size\n0,R,4096,1000\n", "--size-unit"),
        ("time_ms,op,offset,size\n0,1,4096,4096\n", "--op-codes"),
        (
            "time,arrival,op,offset,size\n0,0,R,4096,4096\n",
            "--columns",
        ),
        (
            "inter_arrival_time,op,offset,size\n0,R,4096,4096\n",
            "--columns",
        ),
        ("time_ms,op,offset,pages\n0,R,77,2\n", "pages"),
    ] {
        assert_refused(read(text), &[flag]);
    }
}

#[test]
fn any_table_is_read_by_the_columns_that_are_named() {
    let text = "a 8192 4096 in 0 x\nb 1048576 512 out 1500 y\nc 12288 8192 in 4000 z\n";
    let with = |names: &str| {
        read_as(text, |options| {
            options.columns = columns(names);
            options.op_codes = "in,out".parse().ok();
        })
    };
    assert_eq!(with("skip,offset,size,op,time").unwrap().1, EXPECTED);
    assert_eq!(
        with("device,offset,size,op,time,skip").unwrap().0.devices,
        3
    );
    assert_refused(
        with("skip,offset,size,op"),
        &["--columns has no column for the time"],
    );
    assert_refused(with("time,offset,size,op,time"), &["more than one column"]);
    assert_refused(with("time,offset,size,op"), &["line 1", "the time \"a\""]);
    assert_refused(
        read_as(sample_text("blkparse"), |options| {
            options.size_unit = Some(SizeUnit::Bytes)
        }),
        &["--size-unit is for tables"],
    );
}

#[test]
fn a_few_odd_sizes_do_not_turn_bytes_into_sectors() {
    let text = String::from_iter(
        (0..20).map(|nth| format!("{nth}.5 0 8192 {} 1\n", if nth == 7 { 100 } else { 512 })),
    );
    assert_refused(read(text), &["--size-unit"]);
}

#[test]
fn a_header_of_another_tool_counts_in_sectors_of_512_bytes_and_its_word_for_the_offset_stands() {
    let sectors = "time_s,op,sector,sectors\n0,R,16,8\n0.0015,W,0x800,1\n0.004,R,24,16\n";
    assert_eq!(
        read_as(sectors, |options| options.log_sector_bytes = 4096)
            .unwrap()
            .1,
        EXPECTED
    );
    let mixed =
        "time_ms,is_write,sector,length\n0,False,16,4096\n1.5,True,2048,512\n4,False,24,8192\n";
    assert_eq!(
        read_as(mixed, |options| options.size_unit = Some(SizeUnit::Bytes))
            .unwrap()
            .1,
        EXPECTED
    );
}

#[test]
fn a_format_that_is_named_says_what_is_wrong_with_a_line() {
    let named = |format| {
        read_as("some prose\nand more of it\n", |options| {
            options.format = Some(Format::named(format))
        })
    };
    assert_refused(named("ftrace"), &["line 2", "an event has"]);
    assert_refused(
        read(sample_text("perf").replacen("100.000000:", "soon", 1)),
        &["line 1"],
    );
}
