//! The responses of the device on which a trace was taken.

use super::*;

/// How many responses there are, and the means of all, of the reads and of the writes, in microseconds.
fn recorded(trace: impl AsRef<[u8]>) -> (u64, [Option<f64>; 3]) {
    let recorded = read(trace).unwrap().0.recorded.unwrap();
    let means = [
        Some(recorded.response_ms.summary.mean),
        recorded.read_response_ms,
        recorded.write_response_ms,
    ];
    (
        recorded.requests,
        means.map(|mean| mean.map(|ms| (ms * 1e6).round() / 1e3)),
    )
}

#[test]
fn each_format_that_has_responses_gives_their_means() {
    assert_eq!(
        recorded(sample_text("msr")),
        (3, [0.967, 1.0, 0.9].map(Some))
    );
    assert_eq!(
        recorded(sample_text("systor")),
        (2, [Some(400.0), Some(400.0), None])
    );
    assert_eq!(
        recorded(sample_text("biosnoop")),
        (3, [1250.0, 1625.0, 500.0].map(Some))
    );
    assert_eq!(
        recorded("R Hit 16 8 700.0 1500.0\nW Hit 2048 1 600.0 2500.0\n"),
        (2, [650.0, 700.0, 600.0].map(Some))
    );
    assert_eq!(
        recorded("time_s,op,lba,sectors,latency_us\n0.5,W,16,8,250\n"),
        (1, [Some(250.0), None, Some(250.0)])
    );
    assert_eq!(
        recorded("start_us,end_us,op,lba,sectors\n50,300,W,16,8\n"),
        (1, [Some(250.0), None, Some(250.0)])
    );
    assert_eq!(read(LOG).unwrap().0.recorded, None);
}

#[test]
fn a_completion_answers_the_first_dispatch_of_its_request() {
    assert_eq!(
        recorded(sample_text("blkparse")),
        (1, [Some(1000.0), Some(1000.0), None])
    );
    assert!(
        read(sample_text("blkparse"))
            .unwrap()
            .0
            .notes
            .concat()
            .contains("for 1 of its 3 requests")
    );
    let first = (true, 16, 8);
    let second = (false, 16, 8);
    let events = [
        (0, 7, first),
        (1000, 7, second),
        (3000, 8, second),
        (6000, 8, first),
    ];
    let binary = events
        .map(|(ns, action, place)| blktrace_record(ns, action, place))
        .concat();
    assert_eq!(recorded(binary), (2, [4.0, 6.0, 2.0].map(Some)));
}

#[test]
fn only_the_picked_device_counts() {
    let text = "0,hm,0,Read,0,4096,10000\n9,hm,1,Read,0,4096,30000\n";
    let mean_ms = |summary: TraceSummary| summary.recorded.unwrap().response_ms.summary.mean;
    assert_eq!(
        mean_ms(
            read_as(text, |options| options.device = Some("1".into()))
                .unwrap()
                .0
        ),
        3.0
    );
    let both = read(text).unwrap().0;
    assert!(both.notes.concat().contains("those of 2 devices"));
    assert_eq!(mean_ms(both), 2.0);
}

#[test]
fn responses_that_cannot_be_in_the_unit_of_the_times_wait_for_their_own() {
    let text = "timestamp,op,offset,size,latency\n1577808000.001443,W,0,8192,648\n";
    let summary = read(text).unwrap().0;
    assert!(summary.recorded.is_none() && summary.notes.concat().contains("--response-unit"));
    let summary = read_as(text, |options| {
        options.response_unit = Some(TimeUnit::Microseconds)
    })
    .unwrap()
    .0;
    assert_eq!(summary.recorded.unwrap().write_response_ms, Some(0.648));
}
