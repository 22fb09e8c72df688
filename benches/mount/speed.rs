//! With timing off: the emulator's own speed, beside two other FUSE filesystems.

use crate::bench::*;

const ROUNDS: usize = 5;
const CREATED_FILES: f64 = 10_000.0;

const ROWS: [&str; 8] = [
    "sequential direct write, MB/s",
    "sequential direct read, MB/s",
    "4 KiB direct random read, IOPS",
    "4 KiB direct random write, IOPS",
    "create, a second",
    "unlink, a second",
    "write and fsync, a second",
    "`cp -r /usr/include`, files a second",
];

fn run(mount: &str) -> [f64; ROWS.len()] {
    let bench = Bench::with(mount);
    let headers = bench
        .sh("tar -cf - /usr/include | tar -tf -")
        .lines()
        .count() as f64;
    let unlink = || {
        (0..CREATED_FILES as u32)
            .for_each(|nth| std::fs::remove_file(bench.path(&format!("mnt/empty.{nth}"))).unwrap())
    };
    [
        bench.fio("sequential-write", "mnt/file", "").mb_per_s,
        bench.fio("sequential-read", "mnt/file", "").mb_per_s,
        bench.fio("random-read", "mnt/file", "runtime=2").iops,
        bench
            .fio("random-write", "mnt/file", "runtime=2 end_fsync=1")
            .iops,
        bench.fio("create", "mnt", "").iops,
        CREATED_FILES / seconds(unlink),
        bench.fio("write-fsync", "mnt/log", "runtime=2").iops,
        headers / seconds(|| _ = bench.sh("cp -r /usr/include mnt")),
    ]
}

pub fn rivals() {
    let mounts = [
        "mkfs-memsfs dev.img; memsfs mount dev.img mnt --timing off",
        "truncate -s 3456M ext4.img; mkfs.ext4 -q -O ^has_journal ext4.img; fuse2fs ext4.img mnt -o fakeroot",
        "mkdir host; bindfs --no-allow-other host mnt",
    ];
    let rounds: Vec<_> = (0..ROUNDS).map(|_| mounts.map(run)).collect();
    head(&["", "memsfs", "fuse2fs", "bindfs", "memsfs against bindfs"]);
    for (row, name) in ROWS.into_iter().enumerate() {
        let [ours, fuse2fs, bindfs] =
            [0, 1, 2].map(|nth| median(rounds.iter().map(|round| round[nth][row])));
        let ratios = with_range(rounds.iter().map(|round| round[0][row] / round[2][row]), 2);
        println!("| {name} | {ours:.0} | {fuse2fs:.0} | {bindfs:.0} | {ratios} |");
    }
}

pub fn damage() {
    const MEGABYTES: f64 = (300 << 20) as f64 / 1e6;
    let bench = Bench::mounted("--set spare_tips=0", "--timing off");
    bench.fio("sequential-write", "mnt/file", "");
    head(&["", "MB/s"]);
    println!(
        "| scrub | {:.0} |",
        median((0..ROUNDS).map(|_| MEGABYTES / seconds(|| _ = bench.sh("memsfs scrub mnt"))))
    );
    // The first 400 tips are the first four places of every group, on even and on odd cylinders.
    bench.sh("memsfs inject mnt crash --tips $(seq -s, 0 399)");
    let before = bench.status().errors.corrected_sectors;
    let rate = median((0..ROUNDS).map(|_| bench.fio("sequential-read", "mnt/file", "").mb_per_s));
    assert!(bench.status().errors.corrected_sectors - before >= ROUNDS as u64 * (300 << 11));
    println!("| sequential read, four dead tips in every sector | {rate:.0} |");
}
