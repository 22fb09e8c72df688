//! `memsfs test --model`: the states that it builds, and what it says of those that fail.

use std::{collections::BTreeSet, fs::File, path::Path};

use memsfs::{CrashModel, FailureTest, Format, Parameters};

use super::*;

/// `conf` holds the numbers up to 1000 times the update's, and each update is acknowledged.
fn updates(count: u32, sync: &str) -> String {
    format!(
        r#"--setup 'seq 1000 > conf' --run 'for n in $(seq 2 {count}); do seq ${{n}}000 > tmp; {sync}; mv tmp conf; sync .; echo $n; done' \
        --check 'lines=$(wc -l < conf); echo "$lines lines"; n=$((lines / 1000)); test $n -gt $(wc -l < $MEMSFS_OUTPUT) && seq ${{n}}000 | cmp -s - conf'"#
    )
}

fn summaries(report: &Value) -> Vec<&str> {
    let causes = report["causes"].as_array().unwrap();
    Vec::from_iter(
        causes
            .iter()
            .map(|cause| cause["summary"].as_str().unwrap()),
    )
}

fn modeled(lab: &Lab, flags: &str) -> Value {
    tested(lab, &format!("--model posix --seed 1 {flags}"))
}

#[test]
fn one_missing_sync_is_named_and_kept_and_its_fix_passes() {
    let lab = Lab::new();
    let flags = updates(30, "test $n = 17 || sync tmp");
    let found = modeled(
        &lab,
        &format!("{flags} --runs 30 --keep kept --junit j.xml --html t.html"),
    );
    assert_eq!(
        summaries(&found),
        ["the data of tmp was not synced before its rename"]
    );
    let cause = &found["causes"][0];
    let calls = cause["calls"].as_array().unwrap();
    let [first, last] = [&calls[0], &calls[calls.len() - 1]]
        .map(|call| json!([call["call"], call["path"], call["fate"]]));
    assert_eq!(
        [first, last],
        [
            json!(["write", "tmp", "lost"]),
            json!(["rename", "tmp", "kept"])
        ]
    );
    assert!(
        cause["advice"]
            .as_str()
            .unwrap()
            .contains("fsync tmp before")
    );
    assert_eq!(cause["possible_on_ext4"], true);
    assert_eq!(cause["failed"], found["failed"]);
    assert_eq!(found["states"], 30);
    assert_eq!(
        lab.sh("xmllint --xpath 'count(//testcase/failure)' j.xml")
            .trim(),
        "1"
    );
    lab.sh("grep -q 'rename tmp -&gt; conf' t.html; grep -q '\"rename\"' kept/cause-1/record.json; test $(tail -n 1 kept/cause-1/output) = 16; ! seq 17000 | cmp -s - kept/cause-1/files/conf");
    lab.fails("memsfs test --recheck kept >&2", 3, "1 kept run, 1 failed");
    let fixed = modeled(&lab, &format!("{} --runs 30", updates(30, "sync tmp")));
    assert_eq!(json!([fixed["failed"], fixed["warnings"]]), json!([0, []]));
    assert_nothing_is_left(&lab);
}

#[test]
fn a_name_without_a_sync_of_its_directory_is_lost_under_posix_and_not_on_ext4() {
    let lab = Lab::alone();
    let flags =
        "--run 'echo a > f; sync f; echo saved' --check '! grep saved $MEMSFS_OUTPUT || test -s f'";
    let found = modeled(&lab, flags);
    assert_eq!(
        summaries(&found),
        [r#"the directory was not synced between the creation of f and the output "saved""#]
    );
    assert_eq!(found["causes"][0]["possible_on_ext4"], false);
    assert_eq!(found["coverage"]["has_all_simple_states"], true);
    assert_eq!(tested(&lab, &format!("--model ext4 {flags}"))["failed"], 0);
    assert_eq!(
        modeled(&lab, &format!("--ignore '[f]' {flags}"))["failed"],
        0
    );
    let as_user =
        format!("memsfs test {SMALL} --model posix --scratch . {flags} || echo status $?");
    assert!(lab.sh_as_ordinary_user(&as_user).ends_with("status 3"));
}

#[test]
fn synchronous_writes_count_for_their_own_file_alone() {
    let lab = Lab::new();
    for how in ["dsync", "direct,dsync"] {
        let flags = format!(
            "--setup 'touch a b' --run 'echo b > b; dd if=/dev/zero of=a bs=4096 count=1 oflag={how} status=none; echo saved'"
        );
        for (file, is_lost) in [("a", false), ("b", true)] {
            let found = modeled(
                &lab,
                &format!(
                    "{flags} --runs 40 --check '! grep saved $MEMSFS_OUTPUT || test -s {file}'"
                ),
            );
            assert_eq!(found["failed"] != 0, is_lost, "{how} {file}");
        }
    }
}

#[test]
fn no_check_sees_what_another_has_done_to_the_files() {
    let lab = Lab::alone();
    let list = "find keep -printf \"%p %y %m %n %l %s\\n\" | grep -v \" d \" | sort; cat keep/d/big keep/hard | cksum; getfattr -d keep/hard";
    let setup = format!(
        "mkdir -p keep/d/e old; seq 30000 > keep/d/big; truncate -s 9M keep/d/big; echo x > keep/x; ln keep/x keep/hard; ln -s d keep/link
        mkfifo keep/fifo; setfattr -n user.a -v 1 keep/x; chmod 444 keep/x; echo y > old/y; {{ {list}; }} > list"
    );
    let run = "mv old new; mkdir new/sub; for n in 1 2 3; do seq 2000 > new/sub/$n; done; mv new/sub sub; rm sub/2; echo done";
    let check = format!(
        "{{ {list}; }} | diff - list && test $(cat old/y new/y 2> /dev/null) = y && test ! -e mark || exit 1; touch mark
        case $(find . | cksum) in [12]*) rm -rf keep old new sub;; 3*) mv keep/d d; echo z > d/big; rm list;;
        *) echo z | dd of=keep/d/big bs=1 seek=5000000 conv=notrunc; setfattr -x user.a keep/x; chmod 600 keep/x; rm keep/hard;; esac; true"
    );
    let report = modeled(
        &lab,
        &format!("--setup '{setup}' --run '{run}' --check '{check}' --runs 60 --jobs 2"),
    );
    assert_eq!(
        json!([report["states"], report["failed"]]),
        json!([60, 0]),
        "{report:#}"
    );
}

#[test]
fn every_state_of_the_real_ext4_is_one_of_the_model() {
    needs_root();
    let lab = Lab::new();
    let programs = [
        "echo 1 > tmp; mv tmp conf; sync .; echo; echo 2 > conf; sync log; sync conf; echo",
        "echo 1 >> log; echo 2 > new; sync new; echo; rm conf; sync -d log; echo",
    ];
    for run in programs {
        let states = |flags: &str| {
            let list = lab.path("states");
            let check = format!(
                "echo $(wc -c $MEMSFS_OUTPUT | cut -c1; for f in conf log new tmp; do test -e $f && echo $f $(od -An -c $f); done) >> {}",
                list.display()
            );
            tested(
                &lab,
                &format!(
                    "{flags} --seed 1 --setup 'echo 0 > conf; echo 0 > log' --run '{run}' --check '{check}'"
                ),
            );
            BTreeSet::from_iter(lab.sh("cat states; rm states").lines().map(str::to_owned))
        };
        let real = states("--on ext4 --runs 15");
        let model = states("--model ext4");
        assert!(
            real.len() > 1 && real.is_subset(&model),
            "{real:#?} {model:#?}"
        );
    }
}

#[test]
fn the_faults_of_files_fail_careless_programs_and_pass_careful_ones() {
    let lab = Lab::new();
    let acknowledged = "! grep saved $MEMSFS_OUTPUT || seq 9000 | cmp - f";
    let cases = [
        (
            "fsync-fails",
            "seq 9000 > f; sync f || sync f && echo saved",
            acknowledged,
            Some("the fsync of f has failed"),
        ),
        (
            "fsync-fails",
            "seq 9000 > f; sync f || { seq 9000 > f; sync f; } && echo saved",
            acknowledged,
            None,
        ),
        (
            "no-space",
            "seq 9000 > f; echo saved",
            acknowledged,
            Some("the creation of f has found no space"),
        ),
        (
            "no-space",
            "seq 9000 > f && echo saved || true",
            acknowledged,
            None,
        ),
        (
            "corrupt --file f",
            "seq 9000 > f; echo saved",
            acknowledged,
            Some("when f has"),
        ),
        (
            "corrupt --file g",
            "seq 9000 | tee f > g; echo saved",
            acknowledged,
            None,
        ),
    ];
    for (fault, run, check, words) in cases {
        let report = modeled(
            &lab,
            &format!("--fault '{fault}' --run '{run}' --check '{check}' --runs 6"),
        );
        match words {
            Some(words) => assert!(summaries(&report).join("\n").contains(words), "{report:#}"),
            None => assert_eq!(report["failed"], 0, "{report:#}"),
        }
        assert_ne!(report["coverage"]["file_faults_tried"], 0);
    }
}

#[test]
fn a_lost_name_and_lost_data_are_two_causes_and_a_lock_that_is_renamed_is_not_ignored() {
    let lab = Lab::new();
    let found = modeled(
        &lab,
        "--run 'echo 1 > f; echo ok' --check '! grep ok $MEMSFS_OUTPUT || grep 1 f'",
    );
    assert_eq!(summaries(&found).len(), 2, "{found:#}");
    let found = modeled(
        &lab,
        "--setup 'echo 1 > f' --run 'echo 1 > f.lock; mv f.lock f' --check 'grep 1 f' --ignore '*.lock'",
    );
    assert_eq!(
        summaries(&found),
        ["the data of f.lock was not synced before its rename"]
    );
}

#[test]
fn a_crash_after_a_fault_shows_an_error_that_was_ignored() {
    let lab = Lab::new();
    let flags = "--run 'touch f; sync .; echo ok' --check '! grep ok $MEMSFS_OUTPUT || test -e f' --fault fsync-fails";
    assert_eq!(modeled(&lab, flags)["failed"], 0);
    let found = modeled(&lab, &format!("{flags} --fault power-cut"));
    assert!(
        summaries(&found)[0]
            .starts_with("after the fsync of . has failed, the directory was not synced"),
        "{found:#}"
    );
}

#[test]
fn directories_that_swap_their_places_lose_no_file() {
    let flags =
        "--setup 'mkdir -p a/b; touch a/b/f' --run 'mv a/b b; mv a b/a' --check 'find . | grep /f'";
    assert_eq!(modeled(&Lab::new(), flags)["failed"], 0);
}

#[test]
fn a_recovery_that_cannot_be_repeated_fails_only_with_crash_recovery() {
    let lab = Lab::new();
    let flags = "--setup 'echo 1 > db' --run 'echo 2 > t; sync t; mv t journal' \
        --check 'if test -e journal; then n=$(cat journal); rm journal; echo $n > db; fi; grep -q . db'";
    assert_eq!(modeled(&lab, flags)["failed"], 0);
    let found = modeled(&lab, &format!("{flags} --crash-recovery"));
    assert!(
        summaries(&found)[0].starts_with("during recovery, a crash after the truncation of db"),
        "{found:#}"
    );
}

#[test]
fn a_server_is_recorded_and_started_on_each_state() {
    let lab = Lab::new();
    let server = "--server 'rm -f up; cat data > loaded; touch up.$$; exec sleep 100' --ready 'ls up.* && rm up.*'";
    let flags = "--setup 'echo 0 > data' --run 'echo 1 > data; echo saved' --check 'grep -q . loaded' --ignore 'up.*' --ignore loaded";
    let found = modeled(&lab, &format!("{server} {flags} --runs 8"));
    assert!(
        summaries(&found)[0].contains("the truncation of data"),
        "{found:#}"
    );
}

#[test]
fn stores_to_a_mapping_are_changes_for_closures_too() {
    let store = |syncs: bool| {
        let setup = |path: &Path| Ok(std::fs::write(path.join("db"), [0; 8192])?);
        let program = |path: &Path, output: &mut dyn std::io::Write| {
            let file = File::options()
                .read(true)
                .write(true)
                .open(path.join("db"))?;
            #[allow(unsafe_code)]
            // SAFETY: nobody else has the file.
            let mut pages = unsafe { memmap2::MmapMut::map_mut(&file)? };
            pages[5000] = 1;
            if syncs {
                pages.flush()?;
            }
            Ok(writeln!(output, "saved")?)
        };
        let check = |path: &Path, output: &[u8]| {
            let is_lost = !output.is_empty() && std::fs::read(path.join("db"))?[5000] == 0;
            if is_lost { Err("lost".into()) } else { Ok(()) }
        };
        let lab = Lab::new();
        let device = Parameters::default().set("travel_um", 10).unwrap();
        let test = FailureTest::new()
            .format(Format::new().device(device))
            .scratch(lab.path("."));
        test.model(CrashModel::Posix)
            .runs(20)
            .run(setup, program, check)
            .unwrap()
    };
    store(true).assert_passed();
    assert_eq!(
        store(false).causes[0].summary,
        r#"the store to the mapping of db was not synced before the output "saved""#
    );
}

#[test]
fn the_sync_of_a_closure_counts_where_the_kernel_passes_it_on() {
    let lab = Lab::alone();
    let program = |path: &Path, output: &mut dyn std::io::Write| {
        std::fs::write(path.join("f"), "data")?;
        nix::unistd::sync();
        Ok(writeln!(output, "saved")?)
    };
    let check = |path: &Path, output: &[u8]| {
        let is_kept = output.is_empty() || std::fs::read(path.join("f"))? == b"data";
        if is_kept { Ok(()) } else { Err("lost".into()) }
    };
    let device = Parameters::default().set("travel_um", 10).unwrap();
    let test = FailureTest::new()
        .format(Format::new().device(device))
        .scratch(lab.path("."))
        .model(CrashModel::Posix);
    let report = test.runs(20).run(|_| Ok(()), program, check).unwrap();
    let is_passed_on = crate::support::kernel_is_at_least(6, 18);
    assert_eq!(report.failed == 0, is_passed_on, "{report:#?}");
}

#[test]
fn options_that_do_not_fit_are_refused_by_name() {
    let lab = Lab::new();
    for (flags, words) in [
        ("--fault corrupt", "a fault of files needs --model"),
        ("--crash-recovery", "--crash-recovery needs --model"),
        ("--model posix --on ext4", "--on cannot go with --model"),
        (
            "--model posix --fault 'crash --random 1'",
            "a fault of the device",
        ),
        ("--model posix --ignore '[a'", "is not a pattern"),
        ("--model posix --file a", "--file is for"),
        (
            "--model posix --fault fsync-fails --file a",
            "the program syncs no file that matches a",
        ),
    ] {
        lab.fails(
            &format!("memsfs test {SMALL} --scratch . --run true --check true {flags}"),
            2,
            words,
        );
    }
}

#[test]
fn a_file_that_chattr_protects_is_refused_with_that_reason() {
    needs_root();
    let flags = "--model posix --setup 'touch log; chattr +a log' --run 'echo a >> log; echo b >> log' --check true --seed 1";
    let test = format!("memsfs test {SMALL} --scratch . {flags}");
    Lab::new().fails(&test, 2, "immutable or append-only");
}
