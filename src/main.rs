//! `memsfs`, which is also `mount.memsfs`, `mkfs.memsfs` and `fsck.memsfs` when linked so.

fn main() -> std::process::ExitCode {
    memsfs::main()
}
