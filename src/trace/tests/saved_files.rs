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

#[test]
fn dates_grouped_digits_and_empty_cells_between_tabs_give_the_same_requests() {
    let table = |separator: &str, times: [&str; 3], mark: &str| {
        let rows = [
            ["R", "8_192", "4_096"],
            ["W", "1_048_576", "512"],
            ["R", "12_288", "8_192"],
        ];
        let line = |(time, row): (&str, [&str; 3])| {
            let cells = [time, "", row[0], row[1], row[2]].map(|cell| cell.replace('_', mark));
            format!("{}\n", cells.join(separator))
        };
        let header = ["time_ms", "latency", "op", "offset", "size\n"].join(separator);
        header + &String::from_iter(times.into_iter().zip(rows).map(line))
    };
    for saved in [
        table(",", ["2024-02-29T23:59:59.998", "2024-02-29 23:59:59.9995", "2024/03/01 00:00:00.002Z"], ""),
        table(",", ["2024-10-27 02:59:59.998+02:00", "2024-10-27 02:59:59.9995+02:00", "2024-10-27 02:00:00.002+01:00"], ""),
        table(";", ["23:59:59,998", "23:59:59,9995", "0:00:00,002"], "."),
        table(";", ["999", "1_000,5", "1_003"], "."),
        table("\t", ["999", "1_000.5", "1_003"], ","),
        table(";", ["0", "1,5", "4"], "\u{202f}"),
        table("\t", ["998.5", "1,000", "1,002.5"], ""),
        "1455606000.0\t\tR\t0\t8192\t4096\n1455606000.0015\t0.1\tW\t0\t1048576\t512\n1455606000.004\t\tR\t0\t12288\t8192\n".to_owned(),
    ] {
        assert_eq!(read(&saved).map(|read| read.1), Ok(EXPECTED.into()), "{saved}");
    }
    assert_refused(
        read(table(",", ["3/1/2024 23:59:59"; 3], "")),
        &["2024-03-01"],
    );
    assert_refused(
        read("time_ms;op;offset_bytes;size_kb\n0;R;4096;4.096\n"),
        &["4.096"],
    );
    assert_refused(
        read("time_ms;op;offset;size\n1,500;R;0;512\n2,500;R;8,192;512\n"),
        &["decimal mark"],
    );
}
