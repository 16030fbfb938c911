//! Runs the plugin over `bin/kubectl`, a stand-in. `e2e/kubernetes/chart.sh` runs it over the real one.
#![cfg(test)]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use tempfile::TempDir;

const TWO_CLUSTERS: (&str, &str) = ("CLUSTERS", "cpfs,main,uuid-1\nteam,small,uuid-2\n");

struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn run(&self, line: &str, answers: &[(&str, &str)]) -> Output {
        Command::new(env!("CARGO_BIN_EXE_kubectl-cpfs"))
            .args(line.split_whitespace())
            .current_dir(&self.0)
            .env_clear()
            .env("PATH", std::env::var("CARGO_MANIFEST_DIR").unwrap() + "/tests/bin")
            .envs([("CLUSTERS", "cpfs,main,uuid-1\n"), ("PODS", "main-meta-0-0,today,True,\n")])
            .envs(answers.iter().copied())
            .output()
            .unwrap()
    }

    #[track_caller]
    fn refuses(&self, line: &str, answers: &[(&str, &str)], status: i32, words: &str) {
        let output = self.run(line, answers);
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), complaint.lines().count()),
            (Some(status), 1),
            "{line}: {complaint}"
        );
        assert!(complaint.starts_with("kubectl cpfs: ") && complaint.contains(words), "{line}: {complaint}");
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn last_call(&self) -> String {
        self.read("calls").lines().last().unwrap().to_owned()
    }

    fn files(&self) -> usize {
        fs::read_dir(&self.0).unwrap().count()
    }
}

#[test]
fn the_command_runs_in_a_metadata_pod_and_its_output_and_status_come_back() {
    let desk = Desk::new();
    let output = desk.run("fsck --repair", &[("OUTPUT", "damaged"), ("STATUS", "3")]);
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(3), &b"damaged"[..]));
    assert_eq!(
        desk.last_call(),
        "exec --namespace=cpfs main-meta-0-0 --container=meta -- cpfs fsck --repair"
    );
}

#[test]
fn the_plugins_flags_go_anywhere_and_reach_every_call() {
    for namespace in ["-n team", "-nteam", "-n=team", "--namespace team", "--namespace=team"] {
        let desk = Desk::new();
        let line = format!("--context far volume {namespace} list --kubeconfig=a=b --json --cluster small");
        assert!(desk.run(&line, &[TWO_CLUSTERS]).status.success());
        let calls = desk.read("calls");
        for flag in ["--context=far ", "--kubeconfig=a=b ", "--namespace=team "] {
            assert_eq!(calls.matches(flag).count(), 3, "{flag} in {calls}");
        }
        assert!(
            calls.contains("cpfs.io/cluster=small,cpfs.io/shard=0 ")
                && calls.ends_with("-- cpfs volume list --json\n")
        );
    }
}

#[test]
fn it_never_guesses_the_cluster() {
    let desk = Desk::new();
    desk.refuses("status", &[TWO_CLUSTERS], 1, "several CpfsClusters (cpfs/main, team/small)");
    desk.refuses("status", &[("CLUSTERS", "")], 1, "no CpfsCluster in any namespace");
    desk.refuses("status -n cpfs --cluster mian", &[], 1, "no CpfsCluster mian in the namespace cpfs");
    assert!(!desk.read("calls").contains("exec"));
}

#[test]
fn a_user_of_one_namespace_is_served_from_it() {
    let desk = Desk::new();
    let forbidden = ("COMPLAINT", "Error from server (Forbidden): at the cluster scope");
    assert!(desk.run("status", &[forbidden]).status.success());
    desk.refuses("status", &[forbidden, ("CLUSTERS", "")], 1, "in the context's namespace");
}

#[test]
fn trouble_with_kubectl_is_passed_on() {
    let desk = Desk::new();
    desk.refuses("status", &[("COMPLAINT", "retrying\nconnection refused")], 1, "failed: connection refused");
    desk.refuses("status", &[("CLUSTERS", "nonsense")], 1, "nonsense");
    desk.refuses("status", &[("PATH", desk.0.path().to_str().unwrap())], 1, "cannot run kubectl");
}

#[test]
fn it_takes_the_soundest_pod_that_runs() {
    let desk = Desk::new();
    let mut pods = "crashed,,False,\n".to_owned();
    desk.refuses("status", &[("PODS", &pods)], 1, "no metadata pod of cpfs/main is running");
    for (name, state) in [("unready", "False,"), ("leaving", "True,today"), ("sound", "True,")] {
        pods += &format!("{name},today,{state}\n");
        assert!(desk.run("status", &[("PODS", &pods)]).status.success());
        assert!(desk.last_call().contains(name));
    }
}

#[test]
fn only_a_whole_backup_replaces_the_file_on_this_machine() {
    let desk = Desk::new();
    assert!(desk.run("backup saved", &[("OUTPUT", "rows uuid-1")]).status.success());
    assert!(desk.last_call().ends_with("-- cpfs backup -"));
    assert_eq!(fs::metadata(desk.0.path().join("saved")).unwrap().permissions().mode() & 0o777, 0o600);

    desk.refuses("backup saved", &[("OUTPUT", "other rows uu")], 1, "cut short");
    desk.refuses("backup saved", &[], 1, "cut short");
    desk.refuses("backup saved", &[("CLUSTERS", "cpfs,main,\n")], 1, "cannot be checked");
    desk.refuses("backup absent/saved", &[], 1, "cannot write");
    desk.refuses("backup .", &[], 1, "not a regular file");
    assert_eq!(desk.run("backup saved", &[("OUTPUT", "uuid-1"), ("STATUS", "7")]).status.code(), Some(7));
    assert_eq!((desk.read("saved").as_str(), desk.files()), ("rows uuid-1", 2));
    assert_eq!(desk.run("backup -", &[("OUTPUT", "rows")]).stdout, b"rows");
}

#[test]
fn help_and_bad_usage_need_no_cluster() {
    let desk = Desk::new();
    for line in ["", "--help", "--version"] {
        let output = desk.run(line, &[]);
        assert!(output.status.success() && String::from_utf8(output.stdout).unwrap().contains("kubectl"));
    }
    desk.refuses("restore saved --dir new", &[], 2, "acts on the machine that runs it");
    desk.refuses("-- restore saved", &[], 2, "not a flag");
    desk.refuses("backup -- saved", &[], 2, "one file");
    desk.refuses("status --config client.yaml", &[], 2, "--cluster");
    desk.refuses("status --cluster", &[], 2, "--cluster needs a value");
    desk.refuses("status -n --json", &[], 2, "-n needs a value");
    assert_eq!(desk.files(), 0);
}
