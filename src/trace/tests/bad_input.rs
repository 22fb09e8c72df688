//! Lines that are wrong, or that could be read in two ways.

use proptest::prelude::*;

use super::*;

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
        let error = read(format!("{LOG}\n{line}\n"))
            .unwrap_err()
            .for_command()
            .to_owned();
        assert!(
            error.contains(&format!("line 6 (\"{line}\")")) && error.contains(words),
            "{error}"
        );
    }
    for (format, text) in texts() {
        let lines: Vec<&str> = text.lines().collect();
        assert!(
            read(format!("{}\n17 oops\n", lines[..3].join("\n")))
                .unwrap_err()
                .for_command()
                .to_owned()
                .contains("line 4"),
            "{format}"
        );
    }
    for (text, words) in [
        (String::new(), "no request"),
        ("x 3 16 8 1\n1.5 3 16 8 1\n".to_owned(), "line 1"),
        (
            "arrival_ms,op,lbn\n1,read,1\n".to_owned(),
            "no column for the size",
        ),
        ("1".repeat(1 << 20), "4096 bytes"),
        ("ELF\0\0".to_owned(), "not text"),
        ("some\nprose\n".to_owned(), "no format"),
        (format!("{LOG}1e18,read,1,1"), "30 years"),
        (
            format!("{}0,read,1,1", "90000,read,1,1\n".repeat(70_000)),
            "sort the trace",
        ),
    ] {
        assert!(
            read(text)
                .unwrap_err()
                .for_command()
                .to_owned()
                .contains(words),
            "{words}"
        );
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_an_error() {
    for (text, words) in [
        (
            "arrival_ms\top\tlbn\tsectors\tnote\n1\tread\t\t800\t2\n",
            "lbn is missing",
        ),
        ("1,read,8,8\n2,read,1,024,8\n", "5 cells"),
        ("0,100,4096,r,0.1\n0,200,4096,w,1,25\n", "decimal point"),
        ("990;read;8;8\n1.000;read;8;8\n", "thousands"),
        ("999 0 8 8 1\n1,000 0 8 8 1\n", "thousands"),
        ("time_ms,op,offset,size\n\"1,000\",R,0,4096\n", "thousands"),
        (
            "time_s;latency_us;op;offset;size\n0;950;R;0;4096\n1;1,050;R;0;4096\n",
            "thousands",
        ),
        (
            "time_s;op;offset;size\n0.125;R;1.048.576;4.096\n",
            "one mark",
        ),
        (
            "date,time,op,offset,size\n2024-03-01,10:00:00,R,0,4096\n",
            "a column of their own",
        ),
        (&sample_text("fio3").repeat(2), "a second run"),
        ("time,device,size,lbn,flags\n0.5,0,8,1000,1\n", "--op-codes"),
        (&sample_text("blkparse").replace(" C RA", " Z RA"), "action"),
        (
            &sample_text("blkparse").replace(" D FWS", " D XYZ"),
            "kind of request",
        ),
    ] {
        let error = read(text)
            .map(|read| read.1)
            .unwrap_err()
            .for_command()
            .to_owned();
        assert!(error.contains(words), "{text}: {error}");
    }
}

proptest! {
    #[test]
    fn no_edit_of_a_trace_causes_a_panic((_, mut text) in prop::sample::select(texts()), edits in prop::collection::vec((any::<usize>(), "[-0-9,;. \"\ne+]{0,22}"), 1..4)) {
        edits.iter().for_each(|(at, edit)| text.insert_str(at % text.len(), edit));
        if let Ok((summary, requests)) = read(text) {
            prop_assert!(summary.requests == requests.len() as u64 && requests.iter().all(|request| request.0 >= 0.0));
        }
    }
}
