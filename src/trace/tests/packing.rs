//! Archives and the limits on unpacking. `tests/user/traces.rs` reads what the real packers write.

use std::io::Write;

use super::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, *bytes).unwrap();
    }
    archive.into_inner().unwrap()
}

#[test]
fn the_only_trace_of_an_archive_is_read_and_the_other_files_are_named() {
    let archive = tar(&[
        ("set/README", b"For example:\n0,read,1,1\n"),
        ("set/sizes.csv", b"7,1073741824\n"),
        ("set/day.csv.gz", &gzip(LOG.as_bytes())),
        ("set/paper.pdf", b"%PDF\n\0\0"),
    ]);
    let (summary, requests) = read(gzip(&archive)).unwrap();
    assert_eq!(requests, EXPECTED);
    assert!(summary.notes[0].ends_with("set/README, set/sizes.csv, set/paper.pdf"));
}

#[test]
fn several_traces_are_listed_and_one_can_be_chosen() {
    let archive = tar(&[
        ("a/one", b"9,write,1,1\n"),
        ("a/two", LOG.as_bytes()),
        ("a/bad", b"9,write,1,1\n9 oops\n"),
    ]);
    let pick = |name: &str| read_as(&archive, |options| options.member = Some(name.into()));
    assert_refused(
        read(&archive),
        &["3 traces", "--trace-member", "a/one, a/two, a/bad"],
    );
    assert_eq!(pick("two").unwrap().1, EXPECTED);
    assert_eq!(pick("./a/two").unwrap().1, EXPECTED);
    assert_refused(pick("bad"), &["a/bad: line 2"]);
    assert_refused(pick("three"), &["no file \"three\"", "a/one"]);
    assert_refused(
        read_as(LOG, |options| options.member = Some("two".into())),
        &["no tar archive"],
    );
}

#[test]
fn a_set_of_blktrace_files_in_an_archive_is_one_trace() {
    let [a, b, c] = EXPECTED.map(|(ms, is_read, sector, sectors)| {
        blktrace_record((ms * 1e6) as u64, 7, (is_read, sector, sectors))
    });
    let archive = tar(&[
        ("sda.blktrace.0", &[a, c].concat()),
        ("sda.blktrace.1", b""),
        ("sda.blktrace.2", &b),
    ]);
    assert_eq!(read(&archive).unwrap().1, EXPECTED);
    assert_eq!(
        read_as(&archive, |options| options.member =
            Some("sda.blktrace.2".into()))
        .unwrap()
        .1,
        EXPECTED
    );
}

#[test]
fn an_archive_that_is_cut_short_gives_no_result() {
    let archive = tar(&[("trace", "0,read,16,8    \n".repeat(200).as_bytes())]);
    for length in [1024, 1036, 2048] {
        assert!(read(&archive[..length]).is_err(), "{length}");
    }
    let packed = gzip(&archive);
    assert_refused(read(&packed[..packed.len() - 4]), &["cut short"]);
}

#[test]
fn unpacking_has_limits() {
    let nested = (0..7).fold(LOG.as_bytes().to_vec(), |bytes, _| gzip(&bytes));
    assert_refused(read(nested), &["limit of 6 times"]);
    assert_refused(
        read(gzip(&vec![b'\n'; 17 << 20])),
        &["limit", "blank lines"],
    );
    let mut header = tar::Header::new_gnu();
    header.set_path("README").unwrap();
    header.set_size(4 << 30);
    header.set_cksum();
    let zeros = [
        gzip(header.as_bytes()),
        gzip(&vec![0; 4 << 20]).repeat(1 << 10),
    ]
    .concat();
    assert_refused(
        read(gzip(&gzip(&zeros))),
        &["unpacks to more than the limit"],
    );
    assert_refused(read(b"PK\x03\x04"), &["zip", "unpack it first"]);
}
