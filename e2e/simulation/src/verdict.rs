//! The checks at the end: every name, every acknowledged byte, all parity, and that replicas are identical.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_client::Access;
use cpfs_data::server::{Server, Settings};
use cpfs_layout::checksum::crc32c;
use cpfs_layout::{InodeNumber, Role};
use cpfs_proto::Progress;

use crate::cluster::{Cluster, POOLS, outcome};
use crate::model::Folder;
use crate::mounts::{Mount, Mounts};
use crate::network::Node;
use crate::trees::{Tree, Visit};
use crate::workload::{PART_BYTES, SharedFile};
use crate::{codes, divergence};

pub const CHECKER_NODE: Node = 150;
/// More than any file has, even with one data server.
const BANDS: u64 = 256;

/// Returns each file's inode and checksum, as read from the copies in a zone where there are any.
pub async fn check_files(
    cluster: &Cluster,
    folders: &[Folder],
    shared: &[SharedFile],
    zone: &str,
) -> Vec<(u64, u32)> {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, zone).await;
    let mounts = Mounts::default();
    let client = &mount.client;
    let visit = Visit::new(&mount, &mounts);
    let list = async |directory| visit.list(directory).await.expect("a listing");
    let top = list(client.root()).await;
    let mut seen = Vec::new();
    let find = async |directory, name: Bytes| {
        client.lookup(directory, name).await.expect("a name that was listed").attributes
    };
    let mut read = async |inode| {
        let handle = client.open(inode, Access { read: true, write: false }).expect("an open file").handle;
        let bytes = client
            .read(handle, 0, 4 << 20)
            .await
            .unwrap_or_else(|errno| panic!("cannot read {inode:016x}: {errno}"));
        seen.push((inode, crc32c(&bytes)));
        bytes
    };
    let is_known = |name: &Bytes| {
        ["shared-", "tree-", "commons", crate::sweeper::PREFIX, crate::filler::PREFIX]
            .iter()
            .any(|prefix| name.starts_with(prefix.as_bytes()))
            || folders.iter().any(|folder| folder.name == *name)
    };
    assert!(top.iter().all(is_known), "the root has {top:?}");
    for folder in folders.iter().filter(|folder| folder.exists) {
        let directory = find(client.root(), folder.name.clone().into()).await.inode;
        let listed = list(directory).await;
        let mut errors = Vec::new();
        let mut found = Vec::new();
        for name in &listed {
            let attributes = find(directory, name.clone()).await;
            found.push((name[0] - b'a', attributes, read(attributes.inode).await));
        }
        let mut fits = |names: &crate::model::Names| {
            for ((name, attributes, bytes), (expected, file)) in found.iter().zip(names) {
                let links = names.values().filter(|other| *other == file).count() as u32;
                let checked = if name == expected && attributes.links == links {
                    folder.files[*file].check(bytes)
                } else {
                    Err("its names are wrong".to_owned())
                };
                if let Err(error) = checked {
                    errors.push(format!("{:016x}: {error}", attributes.inode));
                    return false;
                }
            }
            names.len() == found.len()
        };
        let is_right = fits(&folder.names) || folder.attempted.as_ref().is_some_and(fits);
        assert!(
            is_right,
            "folder {} has {listed:?}, and should have {:?}: {errors:?}",
            folder.name, folder.names
        );
    }
    for file in shared {
        let inode = find(client.root(), file.name.clone().into()).await.inode;
        let bytes = read(inode).await;
        assert_eq!(bytes.len(), file.parts.len() * PART_BYTES, "the size of {inode:016x}");
        for (number, (part, found)) in file.parts.iter().zip(bytes.chunks(PART_BYTES)).enumerate() {
            part.check(found).unwrap_or_else(|error| panic!("part {number} of {inode:016x}: {error}"));
        }
    }
    client.close().await.expect("a clean close");
    seen
}

pub async fn make_commons(cluster: &Cluster) {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    Visit::new(&mount, &Mounts::default()).make_commons().await.expect("the commons");
    mount.client.close().await.expect("a clean close");
}

pub async fn check_trees(cluster: &Cluster, trees: &[Tree]) {
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let mounts = Mounts::default();
    let visit = Visit::new(&mount, &mounts);
    for tree in trees {
        visit.check(tree).await.expect("a tree");
    }
    visit.check_commons().await;
    mount.client.close().await.expect("a clean close");
}

/// On copies of the disks, as servers that had just started would read them, and then by the cluster's own means.
pub async fn check_parity(cluster: &mut Cluster, inodes: impl Iterator<Item = u64>) {
    let inodes: Vec<_> = inodes.map(InodeNumber).flat_map(|inode| [inode, inode.alternate()]).collect();
    for group in 0..cluster.groups {
        let code = cluster.codes[group];
        let open = |role: Role| {
            let disk = Arc::new(cluster.data_machine(group, role.index()).disk.after_crash());
            let settings = Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 };
            Server::open(disk, settings).expect("a sound disk")
        };
        let mut servers: Vec<_> = code.roles().map(open).collect();
        for &inode in &inodes {
            let bands = BANDS.div_ceil(code.data() as u64) + 16;
            let columns: Vec<_> = servers
                .iter_mut()
                .map(|server| server.blocks(inode, 0..bands).expect("a sound disk"))
                .collect();
            for band in 0..bands {
                let mut blocks = Vec::new();
                for (role, column) in columns.iter().enumerate() {
                    let block = column[band as usize].as_deref();
                    blocks.push(
                        block.unwrap_or_else(|| {
                            panic!("band {band} of {inode} is bad on data-{group}-{role}")
                        }),
                    );
                }
                assert!(
                    codes::is_sound(code, inode.0, band, &blocks),
                    "band {band} of {inode} on group {group} has wrong parity"
                );
            }
        }
    }
    let scrub = outcome(cluster.admin.scrub().await).await;
    assert!(scrub.findings.is_empty() && scrub.repaired_blocks == 0, "a scrub had work to do: {scrub:?}");
    // A write that a dead client left in the network can leave data for a file that has gone.
    let Progress { mut findings, notes, .. } = outcome(cluster.admin.check(false).await).await;
    findings.retain(|finding| !finding.problem.contains("no record"));
    assert!(findings.is_empty(), "fsck found {findings:?}");
    // With no finding either, every replica of every shard has the same digest.
    assert!(notes.is_empty(), "fsck did not compare all the replicas: {notes:?}");
    divergence::check_none_unexplained();
}
