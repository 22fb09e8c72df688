//! Ordinary programs, each doing what has broken a FUSE filesystem before.

use crate::support::*;

#[test]
fn a_tree_that_is_copied_comes_back_the_same() {
    let lab = Lab::shared();
    lab.sh("mkdir tree; cp -r $SOURCE/src tree; cd tree; ln src/lib.rs hard; ln -s nowhere soft; mkfifo pipe; mknod null c 1 3
        setfattr -n user.a -v b hard; setfacl -m u:nobody:r hard; chown daemon: src; touch -d 1969-07-20 src/main.rs; cd ..
        rsync -aHAX tree mnt/");
    lab.remount();
    assert_eq!(lab.sh("rsync -aHAXnci tree mnt/; stat -c %h mnt/tree/hard; rm mnt/tree/src/lib.rs; stat -c %h mnt/tree/hard"), "2\n1");
}

#[test]
fn git_clones_and_collects_garbage_as_an_ordinary_user() {
    let lab = Lab::shared();
    lab.sh("cp -r $SOURCE/src mnt/one; chown -R nobody mnt; cd mnt/one
        git() { setpriv --reuid=nobody --regid=nogroup --clear-groups env -i /usr/bin/git -c user.name=a -c user.email=a@example.org \"$@\"; }
        git init -q; git add .; git commit -qm first; git gc -q --aggressive; git clone -q --no-local . ../two
        cd ../two; git fsck --full; diff -r -x .git . $SOURCE/src");
    lab.remount();
}

#[test]
fn sqlite_works_in_wal_mode_with_two_writers() {
    let lab = Lab::small();
    lab.sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n)'
        add() { (echo .timeout 60000; seq -f 'insert into t values(%g);' 300) | sqlite3 -bail mnt/db; }
        add & add; wait $!");
    lab.remount();
    assert_eq!(
        lab.sh(
            "sqlite3 mnt/db 'pragma journal_mode; pragma integrity_check; select sum(n) from t'"
        ),
        "wal\nok\n90300"
    );
}

#[test]
fn cp_keeps_the_time_although_data_is_written_back_later() {
    let lab = Lab::small();
    lab.sh("head -c 9M /dev/urandom > a; touch -d @1234567890.123456789 a; cp -p a mnt");
    lab.remount();
    assert_eq!(
        lab.sh("cmp a mnt/a; stat -c %.9Y mnt/a"),
        "1234567890.123456789"
    );
}

#[test]
fn sparse_files_stay_sparse_through_cp_and_tar() {
    let lab = Lab::small();
    let used = lab.sh("cd mnt; truncate -s 10G a; echo middle | dd of=a bs=1M seek=5000 conv=notrunc status=none
        cp a b; tar -cSf t a; mkdir out; tar -xf t -C out; rm t; du -k a b out/a
        for copy in b out/a; do stat -c %s $copy; dd if=$copy bs=1M skip=5000 count=1 status=none | tr -d '\\0'; done");
    assert_eq!(
        used,
        "4\ta\n4\tb\n4\tout/a\n10737418240\nmiddle\n10737418240\nmiddle"
    );
}

#[test]
fn fio_verifies_what_it_wrote() {
    let lab = Lab::small();
    for job in [
        "--direct=1 --ioengine=libaio --iodepth=16 --bsrange=512-64k",
        "--direct=0 --bs=1000",
        "--ioengine=mmap",
        "--direct=1 --sync=dsync --fallocate=none",
    ] {
        lab.sh(&format!("fio --name=v --filename=mnt/v --size=8M --rw=randwrite --verify=crc32c --verify_fatal=1 --unlink=1 {job}"));
    }
    lab.remount();
}

#[test]
fn a_compiler_makes_a_program_that_runs() {
    let lab = Lab::small();
    lab.fails(
        "cd mnt; echo 'int main(void) { return 42; }' > a.c; cc a.c; ./a.out",
        42,
        "",
    );
}
