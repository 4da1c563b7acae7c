//! However a program writes, its calls are followed, or else there is no verdict.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::{assert_survives, check, on_the_store};
use crate::support::{COBBLESPEC, Sandbox, assert_says, path};

/// Both the writes and the syncs of this way of writing are seen.
#[track_caller]
fn assert_followed(sandbox: &Sandbox, way: &str) {
    for (campaign, situation) in [("power_loss", "power_loss"), ("failed_calls", "failed_call")] {
        let flags = format!("--faults {campaign} --seed 2 --cases 1");
        assert_survives(&check(sandbox, &flags, way), &[situation]);
    }
    let words = format!("{way} commit_is_not_synced");
    let summary = check(sandbox, "--faults power_loss --seed 2 --cases 1", &words);
    assert_says(&summary["failures"][0]["lost"].to_string(), &[".log was not synced"]);
}

#[test]
fn writev_is_followed() {
    assert_followed(&Sandbox::new(), "scattered");
}

#[test]
fn a_write_under_o_dsync_is_a_sync() {
    assert_followed(&Sandbox::new(), "syncedbyflag");
}

#[test]
fn stores_to_a_large_sparse_mapping_are_followed() {
    assert_followed(&Sandbox::new(), "mapped");
}

#[test]
fn other_threads_are_followed() {
    assert_followed(&Sandbox::new(), "threaded");
}

#[test]
fn a_static_child_process_that_makes_raw_system_calls_is_followed() {
    let (sandbox, source) = (Sandbox::new(), path("conformance/tests/faults/programs/append.c"));
    let mut cc = Command::new("cc");
    assert!(
        cc.args(["-static", "-o"])
            .arg(sandbox.path("append"))
            .arg(source)
            .status()
            .unwrap()
            .success()
    );
    assert_followed(&sandbox, "delegated");
}

#[test]
fn a_store_that_writes_down_its_own_path_is_opened_there() {
    assert_followed(&Sandbox::new(), "absolute_paths");
}

#[test]
fn a_lock_file_that_names_its_process_is_stale_after_a_crash() {
    let summary = check(&Sandbox::new(), "--faults recovery --seed 2 --cases 1", "pid_file");
    assert_survives(&summary, &["power_loss_in_recovery"]);
}

#[test]
fn no_call_outside_the_directory_is_made_to_fail() {
    let (sandbox, flags) = (Sandbox::new(), "--faults failed_calls --seed 2 --cases 1");
    assert_survives(&check(&sandbox, flags, "keeps_a_diary"), &["failed_call"]);
    assert_says(&fs::read_to_string(sandbox.path("diary")).unwrap(), &["Input/output error"]);
}

#[test]
fn files_that_the_calls_do_not_explain_leave_no_verdict_on_faults() {
    let sandbox = Sandbox::new();
    for (habit, why) in
        [("unseen_call", "node has appeared"), ("lives_beside", "not all in the files")]
    {
        let said = sandbox.run(&on_the_store("check --faults --seed 1 --cases 1", habit), 2);
        assert_says(&said, &["cannot check under faults", why]);
    }
    let plain = "check --without bulk,large_values --seed 7 --cases 4 --jobs 1";
    assert_says(&sandbox.run(&on_the_store(plain, "unseen_call"), 0), &["are not checked"]);
}

/// Checks the levelled store as an ordinary user who is denied this system call.
#[track_caller]
fn confined(denied: &str, flags: &str, subject: &str, status: i32) -> String {
    // That user may not be able to reach the build directory.
    let sandbox = Sandbox::new();
    let program = sandbox.path("cobblespec");
    fs::hard_link(COBBLESPEC, &program)
        .or_else(|_| fs::copy(COBBLESPEC, &program).map(drop))
        .unwrap();
    for dir in ["", "tmp"] {
        fs::set_permissions(sandbox.path(dir), Permissions::from_mode(0o777)).unwrap();
    }
    let words = format!(
        "{denied} ./cobblespec check --jobs 1 --timeout 120 --shrink-time 0 {flags} \
         -- ./cobblespec subject levelled {subject}"
    );
    let mut python = Command::new("python3");
    python.arg(path("conformance/tests/faults/programs/confine.py")).args(words.split(' '));
    let output =
        python.current_dir(sandbox.path("")).env("TMPDIR", sandbox.path("tmp")).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(status), "{said}");
    said
}

#[test]
fn the_engines_own_file_code_survives_faults_for_an_ordinary_user_in_a_container() {
    let said = confined("pidfd_getfd", "--faults --disk posix --seed 2 --cases 4", "--small", 0);
    assert_says(&said, &["conforms on posix"]);
    confined("pidfd_getfd", "--faults --disk posix --seed 3 --cases 2", "--small --buffered", 0);
    let flags = "--faults power_loss --with survives_power_loss --seed 1 --cases 4";
    assert_says(
        &confined("pidfd_getfd", flags, "--buffered", 1),
        &[".wal, which it names, was not"],
    );
}

#[test]
fn where_calls_cannot_be_intercepted_only_a_plain_check_works() {
    let said = confined("seccomp", "--faults --seed 1 --cases 1", "--small", 2);
    assert_says(&said, &["cannot be intercepted", "Operation not permitted"]);
    let said = confined("seccomp", "--without bulk,large_values --seed 7 --cases 4", "--small", 0);
    assert_says(&said, &["warning: its promises about the disk are not checked"]);
}
