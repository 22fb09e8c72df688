//! The disk by itself, as an image.

use crate::support::*;

#[test]
fn files_on_the_disk_survive_a_kill_a_power_cut_and_the_loss_of_the_controllers_file() {
    let lab = Lab::mounted(
        "--device atlas10k --label spun",
        &format!("{FAST} --write-cache 1M"),
    );
    lab.sh("seq 90000 > mnt/a; sync mnt/a; seq 5 > mnt/b; memsfs inject mnt power-cut; memsfs unmount mnt || true");
    lab.mount(FAST);
    lab.sh("seq 7 > mnt/c; sync mnt/c; crash $(daemon); memsfs unmount mnt; rm dev.img/controller.nvram");
    lab.fails("memsfs fsck --repair dev.img", 1, "was rebuilt");
    lab.mount(FAST);
    lab.sh("seq 90000 | cmp - mnt/a; seq 7 | cmp - mnt/c");
    let status = lab.status();
    assert_eq!(
        (status.health, status.label.as_deref()),
        (memsfs::Health::Green, Some("spun"))
    );
    for fault in [
        "crash --random 1",
        "noise --rate 0.1",
        "wear --tip-mttf 1h",
        "power-cut --torn",
    ] {
        lab.fails(&format!("memsfs inject mnt {fault}"), 2, "this is a disk");
    }
}

/// A turn takes 5.985 ms, and the disk has no way to write a sector twice in less.
#[test]
fn a_write_is_done_only_when_it_is_on_the_platter() {
    let lab = Lab::mounted("--device atlas10k --raw --set bus_mb_per_s=80", FAST);
    lab.sh("fio --name=w --filename=mnt/device --rw=write --direct=1 --size=4k --loops=100");
    let io = lab.status().io;
    assert!(io.writes == 100 && io.service_ms.p50 > 3.0, "{io:?}");
    assert_eq!(lab.json("device mnt")["parameters"]["bus_mb_per_s"], 80.0);
}

#[test]
fn the_parameters_that_device_prints_for_the_disk_are_a_device_file() {
    let printed = Lab::new().sh("memsfs device atlas10k --set media_mb_per_s=50 > d.toml; memsfs device d.toml | cmp - d.toml; cat d.toml");
    assert!(printed.contains("media_mb_per_s = 50"), "{printed}");
}
