//! Units of time, whole seconds, disorder and clocks that wrap.

use super::*;

#[test]
fn a_header_gives_the_time_unit_and_disorder_is_reported() {
    let summary = read("time_ns device lbn sectors type\n10 0 100 8 1\n110 0 200 8 1\n")
        .unwrap()
        .0;
    assert_eq!(summary.time_unit, TimeUnit::Nanoseconds);
    let notes = read(sample_text("disksim").repeat(2))
        .unwrap()
        .0
        .notes
        .concat();
    assert!(
        notes.contains("by up to 4.000 ms, and replayed in the order of their times: 2 requests"),
        "{notes}"
    );
}

#[test]
fn whole_times_that_could_be_either_unit_are_asked_about() {
    let text = "0 0 1 1 1\n2000 0 1 1 1\n";
    assert!(
        read(text)
            .unwrap_err()
            .for_command()
            .to_owned()
            .contains("--time-unit")
    );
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
            format: Some(Format::named("mqsim")),
            ..TraceOptions::default()
        }),
        0.002
    );
    assert_eq!(read("0 0 1 1 1\n20 0 1 1 1\n").unwrap().0.duration_ms, 20.0);
}

#[test]
fn times_that_do_not_fit_the_unit_of_their_columns_are_asked_about() {
    assert_refused(
        read("0.000100 0 16 8 1\n0.000350 0 24 8 0\n"),
        &["--time-unit ms", "--time-unit s"],
    );
    assert_refused(
        read("1600000000.10 0 16 8 1\n1600000000.35 0 24 8 0\n"),
        &["since 1970", "--time-unit s"],
    );
    assert_refused(
        read("time,op,offset,size\n0,R,0,512\n100,R,0,512\n"),
        &["--time-unit ms", "--time-unit us"],
    );
    let notes = read("0,read,16,8\n2500,read,24,8\n")
        .unwrap()
        .0
        .notes
        .concat();
    assert!(notes.contains("if its times are not in ms"), "{notes}");
}

#[test]
fn whole_seconds_are_reported_and_can_be_spread() {
    let text = [0, 0, 0, 0, 1, 3, 3]
        .map(|second| format!("153832320{second},800,8,0,7\n"))
        .concat();
    let times = |requests: Vec<Plain>| Vec::from_iter(requests.iter().map(|request| request.0));
    let (summary, requests) = read(&text).unwrap();
    assert!(summary.whole_seconds && summary.notes.concat().contains("--spread"));
    assert_eq!(times(requests), [0.0, 0.0, 0.0, 0.0, 1e3, 3e3, 3e3]);
    let (summary, requests) = read_as(&text, |options| options.spreads = true).unwrap();
    assert_eq!(
        times(requests),
        [0.0, 250.0, 500.0, 750.0, 1e3, 3e3, 3500.0]
    );
    assert_eq!(summary.duration_ms, 3500.0);
    assert!(!read(LOG).unwrap().0.whole_seconds);
    assert_refused(
        read_as(LOG, |options| options.spreads = true),
        &["not whole seconds"],
    );
}

#[test]
fn a_clock_that_wraps_is_named() {
    for wrapped in ["0.004000000", "-7.004000000", "1266874889.004000000"] {
        assert_refused(
            read(sample_text("blkparse").replace("7.004000000", wrapped)),
            &["line 13", "clock wraps"],
        );
    }
    assert_refused(
        read(sample_text("perf").replace("100.004", "3.004")),
        &["clock wraps"],
    );
}

#[test]
fn disorder_beyond_what_memory_holds_is_sorted_too() {
    let times = Vec::from_iter((0..200_000_u64).map(|nth| (nth * 7919 % 50_000, nth)));
    let text = String::from_iter(times.iter().map(|(ms, nth)| format!("{ms},read,{nth},1\n")));
    let requests = read(text)
        .unwrap()
        .1
        .into_iter()
        .map(|request| (request.0 as u64, request.2));
    assert!(requests.eq(times.into_iter().sorted()));
}

#[test]
fn a_note_names_another_unit_that_fits_too() {
    for (text, flag) in [
        ("0.00 0 16 8 1\n0.05 0 24 8 0\n", "--time-unit s"),
        ("0 0 16 8 1\n20000 0 24 8 0\n", "--time-unit us"),
        (
            "1,5633898370244,2a,8192,529384\n1,5633898390244,2a,8192,529384\n",
            "give --time-unit",
        ),
    ] {
        let notes = read(text).unwrap().0.notes.concat();
        assert!(notes.contains(flag), "{notes}");
    }
}
