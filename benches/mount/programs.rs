//! The sled's busy time under everyday programs, beside ext4 and XFS on a raw image. It takes root.

use std::{fs::File, path::Path};

use rand::{Rng, RngExt, SeedableRng, seq::SliceRandom};
use rand_pcg::Pcg64Mcg;

use crate::bench::*;

const FILES: usize = 2500;

/// Each job runs on a new mount, on what the jobs before it have left.
const JOBS: [(&str, &str); 19] = [
    ("untar", "tar xf ../tree.tar"),
    ("grep", "! grep -rq no-such-text tree"),
    ("20 files", "xargs cat < ../scattered > /dev/null"),
    ("find", "find tree -size +1M"),
    ("ls", "ls -lR tree > /dev/null"),
    ("copy", "cp -a --reflink=never tree copy"),
    ("git clone", "git clone -q --no-local ../tree clone"),
    ("sqlite", "sqlite3 db < ../transactions"),
    ("sqlite wal", "(echo 'pragma journal_mode = wal;'; cat ../transactions) | sqlite3 db2"),
    ("chmod", "chmod -R go-r tree"),
    ("sed", "find tree/d1 -type f | xargs sed -i s/a/b/"),
    ("log", "dd if=/dev/zero of=log bs=300 count=300 oflag=dsync,append conv=notrunc status=none"),
    ("mail", "mkdir tmp new; for n in $(seq 200); do
        head -c $((1000 + n * 997 % 9000)) /dev/zero > tmp/$n; sync tmp/$n; mv tmp/$n new/; sync new; done"),
    ("stream", "dd if=/dev/zero of=movie bs=1M count=48 status=none"),
    ("overwrite", "dd if=/dev/zero of=movie bs=100 count=10000 conv=notrunc,fsync status=none"),
    ("random writes", "fio --name=movie --filename=movie --size=48M --rw=randwrite --number_ios=6000 --end_fsync=1"),
    ("random reads", "fio --name=movie --filename=movie --size=48M --rw=randread --number_ios=500"),
    ("records", "head -c 4M /dev/zero > table; sync table
        fio --name=table --filename=table --size=4M --rw=randwrite --bs=100 --number_ios=1000 --invalidate=0 --end_fsync=1"),
    ("remove", "rm -r tree"),
];

/// A layout of memsfs, or one of the kernel's filesystems with the command that makes it.
const KINDS: [(&str, Option<&str>); 5] = [
    ("bipartite", None),
    ("columnar", None),
    ("simple", None),
    (
        "ext4",
        Some("mkfs.ext4 -qF -b 4096 -E lazy_itable_init=0,lazy_journal_init=0"),
    ),
    ("XFS", Some("mkfs.xfs -qf")),
];

/// Log-normal, with a median of 4 kB.
fn file_bytes(random: &mut Pcg64Mcg) -> usize {
    let normal = (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0;
    (8.3 + 1.3 * normal).exp() as usize
}

fn make_inputs(bench: &Bench) {
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let mut names =
        Vec::from_iter((0..FILES).map(|n| format!("tree/d{}/e{}/f{n}.c", n / 400, n / 25)));
    for name in &names {
        let mut data = vec![0; file_bytes(random).min(400_000)];
        random.fill_bytes(&mut data);
        std::fs::create_dir_all(bench.path(name).parent().unwrap()).unwrap();
        std::fs::write(bench.path(name), data).unwrap();
    }
    names.shuffle(random);
    std::fs::write(bench.path("scattered"), names[..20].join("\n")).unwrap();
    let transactions = (0..60).map(|n| {
        format!(
            "with recursive n(i) as (select 1 union all select i + 1 from n where i < 200)
            insert into t(v) select zeroblob(300) from n; update t set v = randomblob(300) where k % 97 = {n};"
        )
    });
    let script =
        "create table t(k integer primary key, v);".to_owned() + &String::from_iter(transactions);
    std::fs::write(bench.path("transactions"), script).unwrap();
    bench.sh(
        "tar cf tree.tar --sort=name tree; cd tree; git init -q; git add .
        git -c user.name=bench -c user.email=bench@localhost commit -qm tree; git gc -q",
    );
}

/// Fills 80% with small and large files in turn, and deletes a third of them.
fn age(root: &Path) {
    let random = &mut Pcg64Mcg::seed_from_u64(2);
    let has_room = || {
        let space = nix::sys::statvfs::statvfs(root).unwrap();
        5 * space.blocks_available() > space.blocks()
    };
    let mut made = Vec::new();
    while has_room() {
        let directory = root.join(format!("old{}", made.len()));
        std::fs::create_dir(&directory).unwrap();
        let paths = Vec::from_iter((0..24).map(|nth| directory.join(nth.to_string())));
        let large = File::create(&paths[0]).unwrap();
        let bytes = random.random_range(1 << 20..16 << 20);
        nix::fcntl::fallocate(large, nix::fcntl::FallocateFlags::empty(), 0, bytes).unwrap();
        for path in &paths[1..] {
            std::fs::write(path, vec![b'x'; file_bytes(random).min(60_000)]).unwrap();
        }
        made.extend(paths);
    }
    commit(root);
    made.shuffle(random);
    for path in &made[..made.len() / 3] {
        std::fs::remove_file(path).unwrap();
    }
}

/// `fsync` reaches memsfs on every kernel, and `syncfs` writes all files of the others.
fn commit(root: &Path) {
    let root = File::open(root).unwrap();
    nix::unistd::syncfs(&root).unwrap();
    root.sync_all().unwrap();
}

/// Unmounts when it is dropped.
struct Mounted<'a> {
    bench: &'a Bench,
    root: &'static str,
}

impl<'a> Mounted<'a> {
    /// The device does not read ahead, so its busy time is that of the accesses that were asked for.
    fn new(bench: &'a Bench, is_raw: bool, timing: &str) -> Self {
        bench.sh(&format!(
            "memsfs mount dev.img mnt --timing {timing} --no-host-sync --no-read-ahead"
        ));
        if is_raw {
            bench.sh("losetup --find --show --direct-io=on mnt/device > loop; mount $(< loop) root; losetup -d $(< loop)");
        }
        let root = if is_raw { "root" } else { "mnt" };
        Self { bench, root }
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.bench
            .sh("! mountpoint -q root || umount root; memsfs unmount mnt");
    }
}

fn busy_ms(bench: &Bench, (name, mkfs): (&str, Option<&str>), is_aged: bool) -> [f64; JOBS.len()] {
    bench.sh(&match mkfs {
        None => format!("mkfs-memsfs dev.img --force --layout {name}"),
        Some(mkfs) => format!(
            "mkfs-memsfs dev.img --force --raw; memsfs mount dev.img mnt --timing off; {mkfs} mnt/device; memsfs unmount mnt"
        ),
    });
    if is_aged {
        let mounted = Mounted::new(bench, mkfs.is_some(), "off");
        age(&bench.path(mounted.root));
    }
    JOBS.map(|(_, job)| {
        let mounted = Mounted::new(bench, mkfs.is_some(), "real");
        bench.status();
        bench.sh(&format!("cd {}; {job}", mounted.root));
        commit(&bench.path(mounted.root));
        bench.status().io.busy_ms
    })
}

pub fn compare() {
    if !nix::unistd::geteuid().is_root() {
        return println!("This section needs root, for ext4 and XFS.");
    }
    let bench = Bench::with("mkdir root");
    make_inputs(&bench);
    for (is_aged, title) in [(false, "New, ms"), (true, "Aged, ms")] {
        let times = KINDS.map(|kind| busy_ms(&bench, kind, is_aged));
        let names = KINDS.map(|kind| kind.0);
        head(
            &[
                &[title],
                &names[..],
                &["bipartite against the better of ext4 and XFS"],
            ]
            .concat(),
        );
        for (nth, (job, _)) in JOBS.into_iter().enumerate() {
            let [bipartite, columnar, simple, ext4, xfs] = times.map(|times| times[nth]);
            let ratio = bipartite / ext4.min(xfs);
            println!(
                "| {job} | {bipartite:.0} | {columnar:.0} | {simple:.0} | {ext4:.0} | {xfs:.0} | {ratio:.2} |"
            );
        }
        println!();
    }
}
