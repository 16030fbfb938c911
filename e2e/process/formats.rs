//! What earlier versions stored opens, and what a later one stored is refused.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use cpfs_layout::InodeNumber;

use crate::harness::{Cluster, Scratch, assert_holds, cpfs, refusal, snapshot, succeed, write_durably};

fn fixtures() -> PathBuf {
    Path::new(&std::env::var("CARGO_MANIFEST_DIR").unwrap()).join("../../e2e/fixtures")
}

fn unpack(archive: &Path) -> Scratch {
    let scratch = Scratch::new();
    succeed(Command::new("tar").arg("--extract").arg("--file").arg(archive).current_dir(&*scratch));
    scratch
}

/// A fixture's description as a mount gives it today. The first release showed full inode numbers.
fn with_short_numbers(described: &str) -> String {
    const NUMBER_FIELD_FROM_END: usize = 2;
    let mut shortened = String::new();
    for line in described.split_inclusive('\n') {
        let mut fields: Vec<_> = line.split(' ').map(str::to_owned).collect();
        if line.starts_with('.') {
            let index = fields.len() - 1 - NUMBER_FIELD_FROM_END;
            let short = InodeNumber(fields[index].parse().unwrap()).short();
            fields[index] = if fields[0] == "." { 1 } else { short }.to_string();
        }
        shortened += &fields.join(" ");
    }
    shortened
}

/// The first level has none, and its fixture no such file.
fn assert_birth_times(cluster: &Cluster) {
    let expected = fs::read_to_string(cluster.scratch.join("birth-times"));
    let expected = expected.unwrap_or_else(|_| "sparse 0.000000000\n".to_owned());
    let names = expected.lines().filter_map(|line| line.split(' ').next());
    let found = succeed(Command::new("stat").arg("--format=%n %.9W").args(names).current_dir(&cluster.root));
    assert_eq!(found, expected);
}

#[test]
fn every_fixture_opens_whole() {
    let paths = fs::read_dir(fixtures()).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "gz")).collect();
    assert_eq!(archives.len(), cpfs_layout::levels::NEWEST as usize, "each level needs a fixture");
    for archive in archives {
        let cluster = Cluster::start_in(unpack(&archive), &[]);
        let expected = fs::read(cluster.scratch.join("described")).unwrap();
        let check = |root: &Path| {
            let described = succeed(Command::new(fixtures().join("describe")).arg(root));
            assert_eq!(described, with_short_numbers(&String::from_utf8_lossy(&expected)), "{archive:?}");
        };
        check(&cluster.root);
        assert_birth_times(&cluster);
        // The first level has no redo records.
        if let Ok(synced) = fs::read(cluster.scratch.join("synced")) {
            assert_holds(&cluster.mount(&["--volume", "other"]).join("synced"), &synced);
        }
        cluster.run(&["upgrade", "finalize"]);
        assert_eq!(cluster.status()["featureLevel"], cpfs_layout::levels::NEWEST);
        check(&cluster.mount(&[]));
        assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
        cluster.run(&["fsck"]);
        write_durably(&cluster.root.join("split/new"), b"new");
        succeed(cpfs(&["restore", "backup", "--dir", "restored"]).current_dir(&*cluster.scratch));
    }
}

#[test]
fn a_directory_or_a_backup_of_a_later_version_is_refused_and_left_alone() {
    for server in ["meta-0-0", "data-0-0"] {
        let scratch = unpack(&fixtures().join("format-1.tar.gz"));
        let dir = scratch.join("cluster").join(server);
        let identity = scratch.join(format!("cluster/{server}/identity.json"));
        let mut fields: serde_json::Value = serde_json::from_slice(&fs::read(&identity).unwrap()).unwrap();
        fields["version"] = 1000.into();
        fs::write(identity, fields.to_string()).unwrap();
        let before = snapshot(&dir);
        refusal(cpfs(&["dev", "up", "cluster"]).current_dir(&*scratch), &[server, "upgrade"]);
        assert_eq!(snapshot(&dir), before);

        let mut backup = fs::read(scratch.join("backup")).unwrap();
        backup[3] = 200;
        fs::write(scratch.join("backup"), backup).unwrap();
        refusal(cpfs(&["restore", "backup", "--dir", "restored"]).current_dir(&*scratch), &["upgrade"]);
    }
}
