//! The default policy, and `cpfs layout`.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use rustix::fs::{XattrFlags, setxattr};
use serde_json::json;

use super::groups_of;
use crate::harness::{
    self, Cluster, assert_holds, cpfs, full_inode_number, noise, refusal, succeed, write_durably,
};

#[test]
fn ndsg_sets_how_many_groups_new_files_span() {
    let cluster = Cluster::start(&["--groups", "3"]);
    let second = cluster.mount(&[]);
    let bytes = noise(1, 1 << 20);
    for (value, span) in [("1", 1), ("2", 2), ("3", 3), ("99", 3), ("many", 1)] {
        let folder = cluster.root.join(value);
        fs::create_dir(&folder).unwrap();
        setxattr(&folder, "user.CPFS.ndsg", value.as_bytes(), XattrFlags::empty()).unwrap();
        fs::create_dir(folder.join("inheritor")).unwrap();
        for name in ["file", "inheritor/file"] {
            write_durably(&folder.join(name), &bytes);
            let groups = groups_of(&folder.join(name));
            assert_eq!(
                (groups.len(), BTreeSet::from_iter(&groups).len()),
                (span, span),
                "{value}: {groups:?}"
            );
            assert_holds(&second.join(value).join(name), &bytes);
        }
    }
}

#[test]
fn files_spread_over_the_groups_that_have_room() {
    let cluster = Cluster::start(&["--groups", "2"]);
    succeed(cluster.dev("add-group").args(["--capacity", "1Mi"]));
    // Two equal groups leave one of them without any of 40 files once in 2^39 runs.
    let used: BTreeSet<_> = (0..40)
        .flat_map(|number| {
            let path = cluster.root.join(number.to_string());
            fs::write(&path, b"data").unwrap();
            groups_of(&path)
        })
        .collect();
    assert_eq!(used, BTreeSet::from([0, 1]));
}

#[test]
fn layout_describes_files_and_directories_and_nothing_else() {
    let cluster = Cluster::start(&[]);
    let folder = cluster.root.join("folder");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("file"), b"data").unwrap();
    succeed(Command::new("mkfifo").arg(folder.join("pipe")));

    let expected =
        json!({"inode": full_inode_number(&folder), "partitions": [{"index": 0, "shard": 0, "entries": 2}]});
    assert_eq!(harness::json(cpfs(&["layout"]).arg(&folder)), expected);
    assert!(
        succeed(cpfs(&["layout"]).arg(&folder)).ends_with("PARTITION  SHARD  ENTRIES\n0          0      2\n")
    );
    let text = succeed(cpfs(&["layout"]).arg(folder.join("file")));
    assert!(text.contains(&format!("{:016x}", full_inode_number(&folder.join("file")))), "{text}");
    assert!(text.ends_with("COPY  GROUPS  STATE\n0     0       current\n"), "{text}");

    refusal(cpfs(&["layout"]).arg(folder.join("pipe")), &["regular file"]);
    refusal(cpfs(&["layout"]).arg(&cluster.dir), &["CPFS mount"]);
    refusal(cpfs(&["layout"]).arg(folder.join("absent")), &["No such file"]);
}
