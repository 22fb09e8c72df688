//! The usual mistakes of a new user each get a true answer.

use crate::support::*;

#[test]
fn swapped_arguments_of_inject_are_put_in_order() {
    let lab = Lab::new();
    lab.fails(
        "memsfs inject crash mnt --random 1",
        2,
        "write `memsfs inject mnt crash ...`",
    );
    lab.fails(
        "memsfs inject power-cut --wait",
        2,
        "memsfs inject TARGET power-cut",
    );
}

#[test]
fn the_names_of_a_raw_mount_cannot_change() {
    let lab = Lab::mounted(&format!("{SMALL} --raw"), FAST);
    for command in [
        "rm device",
        "touch a",
        "mkdir a",
        "mv device a",
        "ln device a",
        "ln -s device a",
        "mkfifo a",
    ] {
        lab.fails(&format!("cd mnt; {command}"), 1, "Operation not permitted");
    }
    assert_eq!(lab.sh("ls mnt").trim(), "device");
    assert_eq!(lab.sh("stat -c %a mnt"), "755");
}

#[test]
fn a_dead_tip_does_not_crash_again() {
    let lab = Lab::small();
    lab.sh("memsfs inject mnt crash --tips 7
        memsfs inject mnt crash --tips 7 | grep '^crashed no tip; already dead: 1 tip: 7'
        memsfs inject mnt crash --tips 7,9 | grep '^crashed 1 tip: 9; already dead: 1 tip: 7'");
}

#[test]
fn deleting_a_mounted_image_gets_a_warning() {
    let lab = Lab::small();
    assert_eq!(lab.json("status mnt")["warnings"], serde_json::json!([]));
    for command in ["rm dev.img; memsfs status mnt", "memsfs unmount mnt"] {
        let said = lab.sh(&format!("{command} 2>&1"));
        assert!(said.contains("has been deleted or replaced"), "{said}");
    }
}
