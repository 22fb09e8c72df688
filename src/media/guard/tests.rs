//! The guard beside each way in which a process may treat SIGBUS.

use std::{
    fs::File,
    os::{fd::AsRawFd, unix::process::ExitStatusExt},
    process::Command,
    sync::atomic::AtomicUsize,
};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

use super::*;

const IS_CHILD: &str = "MEMSFS_TEST_IS_CHILD";
const CHECKS_HELD: &str = "the checks have held";

static CALLS: AtomicUsize = AtomicUsize::new(0);

/// Handlers belong to the whole process, so the test runs again in one of its own. There it must get
/// through `checks`, and then die of SIGBUS in `fatal`.
fn in_own_process(checks: fn(), fatal: fn()) {
    if std::env::var_os(IS_CHILD).is_some() {
        nix::sys::prctl::set_dumpable(false).unwrap();
        // A fault that is repeated for ever must not hang the test.
        nix::unistd::alarm::set(60);
        checks();
        println!("{CHECKS_HELD}");
        return fatal();
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "--nocapture"])
        .arg(std::thread::current().name().unwrap())
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains(CHECKS_HELD), "{output:?}");
    assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{output:?}");
}

fn set_handler(handler: SigHandler, flags: SaFlags) {
    let action = SigAction::new(handler, flags, Signal::SIGUSR1.into());
    // SAFETY: the handlers of this file are async-signal-safe.
    unsafe { sigaction(Signal::SIGBUS, &action) }.unwrap();
}

extern "C" fn count(_: c_int) {
    CALLS.fetch_add(1, Ordering::SeqCst);
}

/// Counts only a call that has the signal's details, and the mask that was asked for.
extern "C" fn count_with_details(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let is_masked = SigSet::thread_get_mask().is_ok_and(|mask| mask.contains(Signal::SIGUSR1));
    // SAFETY: the handler is installed with SA_SIGINFO.
    if is_masked && unsafe { (*info).si_code } == libc::SI_TKILL {
        count(signal);
    }
}

extern "C" fn count_and_install_again(signal: c_int) {
    count(signal);
    let handler = SigHandler::Handler(count_and_install_again);
    set_handler(handler, SaFlags::SA_RESETHAND);
}

/// As a crash reporter does.
extern "C" fn raise_again(_: c_int) {
    set_handler(SigHandler::SigDfl, SaFlags::empty());
    send();
}

fn send() {
    raise(Signal::SIGBUS).unwrap();
}

fn beyond_the_end() -> (File, MmapRaw) {
    let file = tempfile::tempfile().unwrap();
    let map = MmapOptions::new().len(1).map_raw(&file).unwrap();
    (file, map)
}

fn fault_elsewhere() {
    let (_file, map) = beyond_the_end();
    // SAFETY: the byte is mapped.
    unsafe { map.as_ptr().read_volatile() };
}

fn assert_guarded() {
    let (file, map) = beyond_the_end();
    let guarded = Guarded {
        address: map.as_ptr().addr(),
        bytes: 1,
        file: file.as_raw_fd(),
        offset: 0,
        page_bytes: crate::syscalls::page_bytes(),
    };
    // SAFETY: both bytes are mapped, and the mapping is raw.
    let copied = unsafe { copy(map.as_ptr(), &mut 0, guarded) };
    assert_eq!(copied, Copied::Failed);
}

/// Installs the guard, and sends signals. Returns how often the process's handler has run.
fn calls_after(signals: usize) -> usize {
    install();
    assert_guarded();
    for _ in 0..signals {
        send();
        assert_guarded();
    }
    CALLS.load(Ordering::SeqCst)
}

#[test]
fn the_guard_outlives_a_signal_that_the_runtime_of_rust_takes() {
    in_own_process(|| _ = calls_after(1), fault_elsewhere);
}

#[test]
fn a_handler_of_the_process_gets_every_signal_but_the_guards() {
    let checks = || {
        set_handler(SigHandler::SigAction(count_with_details), SaFlags::empty());
        assert_eq!(calls_after(3), 3);
    };
    in_own_process(checks, || raise_again(0));
}

#[test]
fn a_handler_that_asks_to_run_once_runs_once() {
    let checks = || {
        set_handler(SigHandler::Handler(count), SaFlags::SA_RESETHAND);
        assert_eq!(calls_after(1), 1);
    };
    in_own_process(checks, send);
}

#[test]
fn a_handler_that_installs_itself_again_stays_behind_the_guard() {
    let checks = || {
        let handler = SigHandler::Handler(count_and_install_again);
        set_handler(handler, SaFlags::SA_RESETHAND);
        assert_eq!(calls_after(3), 3);
    };
    in_own_process(checks, || raise_again(0));
}

#[test]
fn a_handler_that_raises_the_signal_again_ends_the_process() {
    let checks = || {
        set_handler(SigHandler::Handler(raise_again), SaFlags::empty());
        calls_after(0);
    };
    in_own_process(checks, send);
}

#[test]
fn an_ignored_signal_stays_ignored_and_a_fault_stays_fatal() {
    let checks = || {
        set_handler(SigHandler::SigIgn, SaFlags::empty());
        calls_after(3);
    };
    in_own_process(checks, fault_elsewhere);
}

#[test]
fn without_a_handler_a_signal_ends_the_process() {
    let checks = || {
        set_handler(SigHandler::SigDfl, SaFlags::empty());
        calls_after(0);
    };
    in_own_process(checks, send);
}
