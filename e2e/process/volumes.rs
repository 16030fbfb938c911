//! Volumes and settings, through the command line.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use serde_json::Value;

use crate::harness::{Cluster, Mount, assert_holds, cpfs, json, noise, refusal, wait_until, write_durably};

fn listed(cluster: &Cluster, name: &str) -> Option<Value> {
    let volumes = json(&mut cluster.cpfs(&["volume", "list"]));
    volumes.as_array().unwrap().iter().find(|volume| volume["name"] == name).cloned()
}

fn size_in_df(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_blocks * space.f_frsize
}

#[test]
fn a_volume_is_a_separate_tree_from_its_creation_to_its_deletion() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["volume", "create", "photos", "--quota", "1Gi"]);
    let photos = cluster.mount(&["--volume", "photos"]);
    assert_eq!(fs::read_dir(&*photos).unwrap().count(), 0);
    assert_eq!(size_in_df(&photos), 1 << 30);
    write_durably(&photos.join("file"), &noise(1, 2 << 20));
    assert_eq!(fs::read_dir(&cluster.root).unwrap().count(), 0);

    cluster.run(&["volume", "resize", "photos", "--quota", "2Gi"]);
    assert_eq!(listed(&cluster, "photos").unwrap()["quotaBytes"], 2u64 << 30);
    wait_until("df to show the new quota", || size_in_df(&photos) == 2 << 30);
    wait_until("the file to be counted", || listed(&cluster, "photos").unwrap()["usedBytes"] == 2 << 20);
    assert!(cluster.run(&["volume", "list"]).contains("photos   2Gi    2Mi"));
    wait_until("the servers to count the file", || cluster.status()["groups"][0]["usedBytes"] != 0);

    photos.stop();
    cluster.run(&["volume", "delete", "photos"]);
    assert_eq!(listed(&cluster, "photos"), None);
    cluster.wait_for_status("/groups/0/usedBytes", 0);
    cluster.run(&["volume", "create", "photos"]);
    assert_eq!(fs::read_dir(&*cluster.mount(&["--volume", "photos"])).unwrap().count(), 0);
}

#[test]
fn the_config_names_the_volume_unless_the_flag_does() {
    let cluster = Cluster::start(&[]);
    cluster.run(&["volume", "create", "other"]);
    write_durably(&cluster.root.join("file"), b"in default");
    let config = cluster.scratch.join("other.yaml");
    fs::write(&config, fs::read_to_string(cluster.dir.join("client.yaml")).unwrap() + "volume: other\n")
        .unwrap();
    let mount =
        |flags| Mount::new(cpfs(&["--config"]).arg(&config).arg("mount").args(flags), &cluster.scratch);
    assert!(!mount(&[][..]).join("file").exists());
    assert_holds(&mount(&["--volume", "default"]).join("file"), b"in default");
}

#[test]
fn a_read_only_mount_reads_and_changes_nothing() {
    let cluster = Cluster::start(&[]);
    write_durably(&cluster.root.join("file"), b"kept");
    let reader = cluster.mount(&["--read-only"]);
    for attempt in [fs::write(reader.join("file"), b"lost"), fs::remove_file(reader.join("file"))] {
        assert_eq!(attempt.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
    assert_holds(&reader.join("file"), b"kept");
}

#[test]
fn what_the_cluster_refuses_is_named_in_one_line() {
    let cluster = Cluster::start(&[]);
    let empty = cluster.scratch.join("empty");
    fs::create_dir(&empty).unwrap();
    let cases: [(&[&str], &str); 11] = [
        (&["volume", "create", "default", "--quota", "1Gi"], "default"),
        (&["volume", "create", "a/b"], "letter"),
        (&["volume", "resize", "absent", "--quota", "1Gi"], "absent"),
        (&["volume", "delete", "absent"], "absent"),
        (&["config", "get", "colour"], "groups"),
        (&["config", "set", "groups", "-1"], "groups"),
        (&["config", "set", "groups", "4000000000"], "groups"),
        (&["config", "set", "startup", "soon"], "Available"),
        (&["mount", empty.to_str().unwrap(), "--volume", "absent"], "absent"),
        (&["mount", &format!("{}/absent", empty.display())], "absent"),
        (&["mount", &format!("{}/client.yaml", cluster.dir.display())], "client.yaml"),
    ];
    for (arguments, word) in cases {
        refusal(&mut cluster.cpfs(arguments), &[word]);
    }
}
