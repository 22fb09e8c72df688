//! `mkfs-memsfs`, the same as `memsfs mkfs`.

fn main() -> std::process::ExitCode {
    memsfs::main_of_mkfs()
}
