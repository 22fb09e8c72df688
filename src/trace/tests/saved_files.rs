//! Files as people save them.

use std::io::Write;

use super::*;

#[test]
fn a_file_as_people_save_it_gives_the_clean_files_result() {
    let utf16 = |text: String, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for (format, text) in texts() {
        let clean = read(&text).unwrap().1;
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
            utf16(text.clone(), u16::to_be_bytes),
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
                Ok(clean.clone()),
                "{format}, variant {nth}"
            );
        }
    }
    for saved in [
        LOG.replace(',', "\t"),
        LOG.replace("1.5,", "arrival_ms,op,lbn,sectors\n1.5,"),
        LOG.replace(',', " , "),
        LOG.replace(',', ";").replace('.', ","),
        LOG.replace(',', " ").replace('.', ","),
        LOG.lines()
            .map(|line| format!("\"{}\"\n", line.replace(',', "\",\"").replace('.', ",")))
            .collect(),
        LOG.split_once('\n').unwrap().1.to_owned(),
        "note,Sectors,LBN,Op,Arrival (ms)\na,8.0,16,R,0\n\"b, c\",16,24,R,4e0\n,1,2048,W,1.5\n"
            .to_owned(),
        sample_text("disksim").replace('.', ","),
        "10.25 3.0 16.0 8.0 1.0\n11.75 3 2048 1 0.0\n14.25 3 24 16 1\n".to_owned(),
        "0,hm,0,Read,8192,4096,1\n15000,HM,0,Write,1048576,512,1\n40000,hm,0.0,Read,12288,8192,1\n"
            .to_owned(),
        format!(
            "time;device;block;count;flags\n{}",
            sample_text("disksim").replace('\t', ";").replace('.', ",")
        ),
    ] {
        assert_eq!(
            read(&saved).map(|read| read.1),
            Ok(EXPECTED.into()),
            "{saved}"
        );
    }
}
