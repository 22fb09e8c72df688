//! `simulate` and `explore`.

use crate::support::*;

#[test]
fn a_sweep_gives_the_same_result_for_a_seed_on_any_number_of_cores() {
    let lab = Lab::new();
    let sweep = "memsfs simulate --workload random --rate 500,1500 --scheduler FCFS,sptf --seed 4";
    let [one, many] =
        [1, 4].map(|cores| lab.sh(&format!("RAYON_NUM_THREADS={cores} {sweep} --json")));
    assert!(one == many && one != lab.sh(&format!("{sweep}5 --json")));
    let text = lab.sh(&format!(
        "{sweep} --plot a.svg; xmllint --xpath 'string(/)' a.svg"
    ));
    assert_eq!(
        text.lines()
            .filter(|line| line.ends_with("saturated"))
            .count(),
        3,
        "one row of the table, and the legends of both plots"
    );
    assert!(text.contains("mean response, ms") && text.contains("arrival rate"));
}

#[test]
fn the_log_of_the_reference_requests_has_their_times() {
    let lab = Lab::new();
    let table = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/reference/requests.csv"
    ))
    .unwrap();
    let mut rows = csv::Reader::from_reader(table.as_bytes());
    let rows: Vec<std::collections::HashMap<String, String>> =
        rows.deserialize().map(Result::unwrap).collect();
    let rows: Vec<_> = rows.iter().filter(|row| row["device"] == "g2").collect();
    std::fs::write(
        lab.path("trace"),
        rows.iter()
            .map(|row| format!("0,read,{},{}\n", row["lbn"], row["sectors"]))
            .collect::<String>(),
    )
    .unwrap();
    let times = lab.sh("gzip < trace | memsfs simulate --trace - --queue-depth 1 --log log.csv >&2; awk -F, 'NR > 1 { printf \"%.6f\\n\", $7 - $5 }' log.csv");
    assert_eq!(times.lines().count(), 30);
    assert!(times.lines().zip(rows).all(|(ms, row)| {
        (ms.parse::<f64>().unwrap() - row["service_ms"].parse::<f64>().unwrap()).abs() < 1e-5
    }));
}

#[test]
fn replaying_a_mounts_record_gives_the_service_times_that_the_mount_had() {
    let lab = Lab::mounted(SMALL, "--record record.csv --no-host-sync");
    lab.sh("cp -r $SOURCE/src mnt; head -c 9M /dev/zero > mnt/a; sleep 0.2; dd if=mnt/a of=/dev/null iflag=direct bs=64k
        fio --name=r --filename=mnt/a --rw=randrw --direct=1 --ioengine=libaio --iodepth=8 --number_ios=300; memsfs unmount mnt");
    lab.sh(&format!(
        "memsfs simulate {SMALL} --trace record.csv --log replay.csv"
    ));
    // An access has a row for each file that it serves.
    let compared = lab.sh(r#"awk -F, '$2 == "read" || $2 == "write" {
            if (!($9 in took)) { order[++count] = $9; lbn[$9] = $3 }
            if ($3 < lbn[$9]) lbn[$9] = $3
            took[$9] += $7 - $5
        } END { for (nth = 1; nth <= count; nth++) printf "%d,%.6f\n", lbn[order[nth]], took[order[nth]] }' record.csv |
        paste -d, - <(tail -n +2 replay.csv) | awk -F, '{ off = $2 - ($9 - $7); bad += $1 != $5 || off * off > 1e-8 } END { print (NR > 400), bad }'"#);
    assert_eq!(compared, "1 0");
}

#[test]
fn a_log_keeps_its_order_and_its_read_ahead_only_on_the_device_that_recorded_it() {
    let lab = Lab::new();
    let run = |flags: &str| lab.json(&format!("simulate {flags}"))["runs"][0].clone();
    let mean =
        |run: &serde_json::Value| (1e3 * run["response_ms"]["mean"].as_f64().unwrap()).round();
    for load in [
        "random --rate 1300 --scheduler fcfs",
        "streaming",
        "small-sequential --read-ahead",
    ] {
        let recorded = run(&format!(
            "--workload {load} --requests 900 --seed 1 --log log.csv"
        ));
        assert_eq!(
            mean(&run("--trace log.csv --log again.csv")),
            mean(&recorded),
            "{load}"
        );
        lab.sh("cmp <(cut -d, -f1-4 log.csv) <(cut -d, -f1-4 again.csv); cut -d, -f1-4 log.csv > arrivals.csv");
        assert_eq!(
            run("--trace log.csv --device g3"),
            run("--trace arrivals.csv --device g3"),
            "{load}"
        );
        assert_eq!(
            run("--trace log.csv --host-bus 5 --no-read-ahead"),
            run("--trace arrivals.csv --host-bus 5"),
            "{load}"
        );
    }
    let disk = run(
        "--workload random --rate 99 --scheduler fcfs --requests 900 --device atlas10k --seed 1 --log disk.csv",
    );
    assert_eq!(
        mean(&run("--trace disk.csv --device atlas10k")),
        mean(&disk)
    );
    assert!(
        lab.sh("memsfs simulate --trace log.csv --device g3")
            .contains("only its arrival times are replayed")
    );
    assert_eq!(
        run("--trace arrivals.csv --device ibm --log-sector-size 512")["bytes"],
        run("--trace log.csv")["bytes"]
    );
}

#[test]
fn addresses_beyond_the_device_wrap_around_it() {
    let lab = Lab::new();
    let said = lab.sh("printf '0,read,6749996,8\n1,read,6750004,8\n' | memsfs simulate --trace - --log log.csv; cut -d, -f3,4 log.csv | sort");
    assert!(
        said.contains("2 of the requests lie beyond")
            && said.ends_with("0,4\n4,8\n6749996,4\nlbn,sectors"),
        "{said}"
    );
}

#[test]
fn what_cannot_be_simulated_is_refused_by_its_flag() {
    let lab = Lab::new();
    lab.sh("echo 0,read,0,8 > trace");
    for (flags, words) in [
        ("--workload random --rate 0", "--rate"),
        ("--workload random --requests 0", "--requests"),
        ("--workload random --queue-depth 0", "--queue-depth"),
        ("--workload random --rate 1,2 --log a", "one run"),
        (
            "--workload layout-mix --layout bipartite --device atlas10k",
            "one sled",
        ),
        ("--trace trace --speedup nan", "--speedup"),
        ("--trace trace --log ./trace", "would be overwritten"),
        (
            "--trace trace --device atlas10k --set tips=1",
            "bus_mb_per_s",
        ),
    ] {
        lab.fails(&format!("memsfs simulate {flags}"), 2, words);
    }
}

#[test]
fn the_designs_that_explore_recommends_mount_and_survive_crashes() {
    let lab = Lab::new();
    lab.sh("memsfs explore --workload random --requests 500 --seed 1 --plot a.svg | grep ^mkfs > commands; xmllint --noout a.svg; . commands");
    for goal in ["speed", "energy", "capacity"] {
        lab.sh(&format!("memsfs mount {goal}.img mnt {FAST}"));
        let bytes = lab.write_random("mnt/a", 1_000_000);
        lab.sh("memsfs inject mnt crash --file a --count 4");
        assert!(lab.read("mnt/a") == bytes && lab.status().errors.corrected_sectors > 0);
        lab.sh("memsfs unmount mnt");
    }
}

#[test]
fn khatibs_named_designs_and_the_extreme_ones_mount_with_real_tips() {
    let lab = Lab::new();
    let named = [
        (4096, 16, 4096),
        (4096, 1, 4096),
        (2048, 16, 2048),
        (2048, 1, 4096),
    ];
    for (tips, parallelism, bytes) in
        named
            .into_iter()
            .chain([(4096, 1, 8192), (64, 16, 512), (128, 4, 8192)])
    {
        let design = format!(
            "--set active_tips={tips} --set sector_parallelism={parallelism} --set sector_bytes={bytes}"
        );
        lab.sh(&format!(
            "mkfs-memsfs dev.img --force --device ibm {design}"
        ));
        assert_eq!(
            lab.json("status dev.img")["capacity_bytes"],
            lab.json(&format!("device ibm {design}"))["capacity_bytes"]
        );
        lab.mount(FAST);
        let data = lab.write_random("mnt/a", 1_000_000);
        lab.sh("memsfs inject mnt crash --file a --count 4");
        assert!(
            lab.read("mnt/a") == data && lab.status().errors.corrected_sectors > 0,
            "{design}"
        );
        lab.sh("memsfs rebuild mnt; memsfs inject mnt crash --file a --count 5");
        lab.fails("cat mnt/a > /dev/null", 1, "Input/output error");
        lab.sh("rm mnt/a; memsfs unmount mnt");
    }
}

#[test]
fn a_device_says_what_its_redundancy_takes_and_where_an_image_differs() {
    let lab = Lab::new();
    let g2 = lab.json("device");
    assert_eq!(
        [&g2["parity_tip_share"], &g2["spare_tip_share"]],
        [400.0 / 6868.0, 68.0 / 6868.0]
    );
    assert!(!lab.sh("memsfs device; memsfs device ibm").contains("note"));
    for command in ["device", "mkfs dev.img"] {
        let said = lab.sh(&format!("memsfs {command} --set ecc_overhead=0.1 2>&1"));
        assert!(
            said.contains("ecc_overhead = 0.1, but an image stores 16 check bits for 64 data bits"),
            "{said}"
        );
    }
}

#[test]
fn every_machine_gets_the_host_of_a_validation_trace() {
    let lab = Lab::new();
    lab.sh("echo 'W Hit 16 8 700.0 1500.0' > trace");
    for machine in [
        "",
        "--device atlas10k",
        "--hybrid cache",
        "--hybrid write-buffer",
    ] {
        let mean = |host: &str| {
            let report = lab.json(&format!("simulate --trace trace {machine} {host}"));
            report["runs"][0]["response_ms"]["mean"].as_f64().unwrap()
        };
        let added = mean("") - mean("--host-overhead 0s --host-bus inf");
        assert!(
            (added - 0.19 - 4096.0 / 5e3).abs() < 1e-9,
            "{machine}: {added}"
        );
    }
}
