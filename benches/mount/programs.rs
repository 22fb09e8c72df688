//! The sled's busy time under everyday programs, beside ext4 and XFS on a raw image. It takes root.

use rand::{Rng, RngExt, SeedableRng, seq::SliceRandom};
use rand_pcg::Pcg64Mcg;
use serde_json::Value;

use crate::bench::*;

const FILES: usize = 2500;

const UNTAR: &str = "tar xf $INPUTS/tree.tar";
const STREAM: &str = "dd if=/dev/zero of=movie bs=1M count=48 status=none";

/// A name, a setup and a program.
const JOBS: [(&str, &str, &str); 19] = [
    ("untar", "", UNTAR),
    ("`grep -r`", UNTAR, "! grep -rq no-such-text tree"),
    ("read 20 scattered files", UNTAR, "xargs cat < $INPUTS/scattered > /dev/null"),
    ("`find`", UNTAR, "find tree -size +1M"),
    ("`ls -lR`", UNTAR, "ls -lR tree > /dev/null"),
    ("`cp -a`", UNTAR, "cp -a --reflink=never tree copy"),
    ("`git clone`", "", "git clone -q --no-local $INPUTS/tree clone"),
    ("120 SQLite transactions", "", "sqlite3 db < $INPUTS/transactions"),
    ("the same in WAL mode", "", "(echo 'pragma journal_mode = wal;'; cat $INPUTS/transactions) | sqlite3 db"),
    ("`chmod -R`", UNTAR, "chmod -R go-r tree"),
    ("`sed -i` on 400 files", UNTAR, "find tree/d1 -type f | xargs sed -i s/a/b/"),
    ("log 300 lines with `O_DSYNC`", "", "dd if=/dev/zero of=log bs=300 count=300 oflag=dsync,append conv=notrunc status=none"),
    ("deliver 200 mails with `fsync`", "mkdir tmp new", "for n in $(seq 200); do
        head -c $((1000 + n * 997 % 9000)) /dev/zero > tmp/$n; sync tmp/$n; mv tmp/$n new/; sync new; done"),
    ("stream 48 MiB", "", STREAM),
    ("overwrite 1 MB in pieces of 100 bytes", STREAM, "dd if=/dev/zero of=movie bs=100 count=10000 conv=notrunc,fsync status=none"),
    ("6,000 random overwrites of 4 KiB in that file", STREAM, "fio --name=movie --filename=movie --size=48M --rw=randwrite --number_ios=6000 --end_fsync=1"),
    ("500 random reads of 4 KiB in it", STREAM, "fio --name=movie --filename=movie --size=48M --rw=randread --number_ios=500"),
    ("write 4 MiB, and change 1,000 records of 100 bytes", "", "head -c 4M /dev/zero > table; sync table
        fio --name=table --filename=table --size=4M --rw=randwrite --bs=100 --number_ios=1000 --invalidate=0 --end_fsync=1"),
    ("`rm -r`", UNTAR, "rm -r tree"),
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

fn busy_ms(bench: &Bench, age: &str, setup: &str, program: &str) -> [f64; 5] {
    let [setup, program] = [setup, program].map(|command| shlex::try_quote(command).unwrap());
    let report = bench.sh(&format!(
        "INPUTS=$PWD memsfs run --setup {setup} --run {program} --age {age} --repeat 1 --scratch . --json \\
            --layout bipartite,columnar,simple --on memsfs,ext4,xfs"
    ));
    let report: Value = serde_json::from_str(&report).unwrap();
    std::array::from_fn(|nth| {
        report["results"][nth]["busy_ms"]["median"]
            .as_f64()
            .unwrap()
    })
}

pub fn compare() {
    if !nix::unistd::geteuid().is_root() {
        return println!("This section needs root, for ext4 and XFS.");
    }
    let bench = Bench::with("true");
    make_inputs(&bench);
    for (age, title) in [("0%", "New, ms"), ("60%", "Aged, ms")] {
        head(&[
            title,
            "bipartite",
            "columnar",
            "simple",
            "ext4",
            "XFS",
            "ratio",
        ]);
        for (job, setup, program) in JOBS {
            let [bipartite, columnar, simple, ext4, xfs] = busy_ms(&bench, age, setup, program);
            let ratio = bipartite / ext4.min(xfs);
            let bold = if ratio >= 1.005 { "**" } else { "" };
            println!(
                "| {job} | {bipartite:.0} | {columnar:.0} | {simple:.0} | {ext4:.0} | {xfs:.0} | {bold}{ratio:.2}{bold} |"
            );
        }
        println!();
    }
}
