//! Data servers whose files are lost or put back, and whose disks are full or hang.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::own_disks::{Frozen, mount_ext4, mount_tmpfs};
use super::{Place, STRIPE, findings, replace_disk, server, take_out};
use crate::harness::{
    Cluster, Process, Scratch, Store, assert_holds, assert_same_tree, give_time_to_go_wrong, is_alive, noise,
    program, snapshot, succeed, wait_until, write_durably,
};
use crate::programs::parity::stop_and_assert_parity;
use crate::upgrade::servers::Servers;

const TREE: &str = "/usr/include/linux";
const XFS_MAGIC: rustix::fs::FsWord = 0x5846_5342;

fn disk_uuid(dir: &Path) -> serde_json::Value {
    let identity = fs::read(dir.join("identity.json")).unwrap();
    serde_json::from_slice::<serde_json::Value>(&identity).unwrap()["diskUuid"].take()
}

/// The local files of a directory but for its reserve, and the space that they take.
fn usage(dir: &Path) -> (usize, u64) {
    let listing = succeed(Command::new("find").arg(dir).args([
        "-mindepth",
        "1",
        "-not",
        "-path",
        "*/reserve*",
        "-ignore_readdir_race",
    ]));
    let is_xfs = rustix::fs::statfs(dir).unwrap().f_type == XFS_MAGIC;
    let size = |file: fs::Metadata| {
        // XFS lends a growing file room past its end, and takes that back after some minutes or when it runs short.
        let most = if is_xfs { file.len().next_multiple_of(4096) } else { u64::MAX };
        most.min(file.blocks() * 512)
    };
    let sizes: Vec<_> = listing.lines().flat_map(fs::symlink_metadata).map(size).collect();
    (sizes.len(), sizes.iter().sum())
}

fn settled_usage(cluster: &Cluster, role: u64) -> (usize, u64) {
    let dir = cluster.dir.join(server(role));
    wait_until("a checkpoint", || Store::read(&dir).changed.is_empty());
    usage(&dir)
}

/// A cluster whose data servers each have a small disk of their own.
fn on_small_disks(options: &std::ffi::CStr) -> Cluster {
    let scratch = Scratch::new();
    for role in 0..5 {
        mount_tmpfs(&scratch, &server(role), options);
    }
    Cluster::start_in(scratch, &[])
}

fn write_until_full(folder: &Path, length: usize) -> Vec<PathBuf> {
    let mut written = Vec::new();
    loop {
        let path = folder.join(written.len().to_string());
        let write = |file: File| file.write_all_at(&noise(1, length), 0).and_then(|()| file.sync_all());
        if let Err(error) = File::create(&path).and_then(write) {
            assert_eq!(error.kind(), ErrorKind::StorageFull);
            // It is not there if the create was refused.
            fs::remove_file(path).ok();
            return written;
        }
        written.push(path);
    }
}

#[test]
fn lost_and_cut_files_are_put_back_with_no_read_and_no_scrub() {
    let mut cluster = Cluster::start(&[]);
    let files = [("large", noise(1, 9 * STRIPE)), ("small", noise(2, STRIPE))];
    for (name, bytes) in &files {
        write_durably(&cluster.root.join(name), bytes);
    }
    let [large, small] = ["large", "small"].map(|name| Place::of(&cluster.root.join(name)));
    let dir = cluster.dir.join(large.server(0));
    let pack = Store::blocks_of(&dir, small.0)[&0].0.clone();
    let uuid = disk_uuid(&dir);

    cluster.kill(&large.server(0));
    fs::remove_file(large.local(&cluster, 0, 'd')).unwrap();
    fs::remove_file(dir.join("index/copy-0")).unwrap();
    for cut in [large.local(&cluster, 0, 'c'), pack] {
        File::options().write(true).open(cut).unwrap().set_len(5000).unwrap();
    }
    cluster.start_server(&large.server(0));
    wait_until("its files to be back", || large.local(&cluster, 0, 'd').exists());
    cluster.wait_for_status("/phase", "Ready");
    assert!(cluster.run(&["scrub"]).contains("repaired 0 blocks"));
    assert_eq!(disk_uuid(&dir), uuid);
    assert!(fs::metadata(dir.join("index/copy-0")).unwrap().len() > 4096);
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_journal_that_lost_its_end_before_a_cold_start_undoes_nothing() {
    let mut cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let mut bytes = noise(1, STRIPE);
    write_durably(&path, &bytes);
    let place = Place::of(&path);
    // First the data server's journal, and then the parity server's.
    for turn in [0, 4] {
        let dir = cluster.dir.join(place.server(turn));
        let uuid = disk_uuid(&dir);
        Store::blocks_of(&dir, place.0);
        let earlier = snapshot(&dir.join("journal"));
        bytes[..4096].copy_from_slice(&noise(2 + turn, 4096));
        let file = File::options().write(true).open(&path).unwrap();
        file.write_all_at(&bytes[..4096], 0).and_then(|()| file.sync_all()).unwrap();
        // It takes a later commit of the data server for it to forget a delta that it has delivered.
        file.write_all_at(&bytes[..4096], 0).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        cluster.dev_up.kill();
        fs::remove_dir_all(dir.join("journal")).unwrap();
        fs::create_dir(dir.join("journal")).unwrap();
        for (name, content) in earlier.into_iter().filter_map(|(name, content)| Some((name, content?))) {
            fs::write(dir.join("journal").join(name.file_name().unwrap()), content).unwrap();
        }

        cluster.start_again(&[]);
        assert_holds(&path, &bytes);
        wait_until("its disk to be rebuilt", || disk_uuid(&dir) != uuid);
        cluster.wait_for_status("/phase", "Ready");
    }
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_server_that_has_lost_its_journal_keeps_its_files_until_the_other_four_are_there() {
    let cluster = Cluster::start(&[]);
    let bytes = noise(1, 9 * STRIPE);
    write_durably(&cluster.root.join("file"), &bytes);
    let dir = cluster.dir.join(server(2));
    take_out(&cluster, &server(1));
    cluster.kill(&server(2));
    fs::rename(dir.join("journal"), cluster.scratch.join("saved")).unwrap();
    cluster.start_server(&server(2));
    wait_until("status to say why", || cluster.run(&["status"]).contains("journal is missing"));
    let before = snapshot(&dir);
    give_time_to_go_wrong();
    assert!(snapshot(&dir) == before);

    cluster.kill(&server(2));
    fs::rename(cluster.scratch.join("saved"), dir.join("journal")).unwrap();
    for role in [2, 1] {
        cluster.start_server(&server(role));
    }
    cluster.wait_for_status("/phase", "Ready");
    assert_holds(&cluster.mount(&[]).join("file"), &bytes);
    wait_until("it to drop its successor", || !dir.join("successor").exists());
}

#[test]
fn a_server_that_has_lost_its_journal_keeps_its_files_while_a_sibling_is_damaged_too() {
    let cluster = Cluster::start(&[]);
    let file = cluster.root.join("file");
    write_durably(&file, &noise(1, STRIPE));
    let dir = cluster.dir.join(server(2));
    let disk = disk_uuid(&dir);
    settled_usage(&cluster, 1);
    for role in [1, 2] {
        cluster.kill(&server(role));
    }
    fs::remove_dir_all(dir.join("journal")).unwrap();
    fs::remove_dir_all(cluster.dir.join(server(1)).join("packs")).unwrap();
    for role in [1, 2] {
        cluster.start_server(&server(role));
    }
    wait_until("status to say why", || cluster.run(&["status"]).contains("cannot repair them until"));
    give_time_to_go_wrong();
    assert_eq!(disk_uuid(&dir), disk);

    // With the damaged file goes the reason to wait.
    fs::remove_file(file).unwrap();
    wait_until("it to become another disk", || disk_uuid(&dir) != disk);
    cluster.wait_for_status("/phase", "Ready");
}

#[test]
fn a_tree_takes_few_local_files_and_a_rebuilt_server_no_more_and_all_is_given_back() {
    let cluster = Cluster::start(&[]);
    let tree = cluster.root.join("tree");
    succeed(Command::new("cp").args(["-R", "--preserve=mode,timestamps", TREE]).arg(&tree));
    let (files, bytes) = usage(Path::new(TREE));
    let servers = [0, 1, 2, 3, 4].map(|role| settled_usage(&cluster, role));
    let local_files: usize = servers.iter().map(|(files, _)| files).sum();
    let local_bytes: u64 = servers.iter().map(|(_, bytes)| bytes).sum();
    assert!(
        local_files < files / 10 && local_bytes < bytes * 21 / 10,
        "{servers:?} for {files} files of {bytes}"
    );

    replace_disk(&cluster, &server(2));
    wait_until("the rebuild", || Store::read(&cluster.dir.join(server(2))).objects.len() > files / 2);
    cluster.wait_for_status("/phase", "Ready");
    let (_, rebuilt) = settled_usage(&cluster, 2);
    assert!(rebuilt < servers[2].1 * 11 / 10, "{rebuilt} in place of {:?}", servers[2]);
    take_out(&cluster, &server(3));
    assert_same_tree(Path::new(TREE), &cluster.mount(&[]).join("tree"));

    // The server that is out misses the deletions.
    fs::remove_dir_all(tree).unwrap();
    cluster.wait_for_status("/groups/0/files", 0);
    cluster.start_server(&server(3));
    cluster.wait_for_status("/phase", "Ready");
    cluster.wait_for_status("/groups/0/usedBytes", 0);
    for role in 0..5 {
        wait_until("the space to come back", || usage(&cluster.dir.join(server(role))).1 < 200_000);
    }
    cluster.run(&["fsck"]);
}

#[test]
fn disks_that_are_full_of_bytes_or_of_files_stop_only_growth() {
    for options in [c"size=72m", c"size=200m,nr_inodes=1070"] {
        let cluster = on_small_disks(options);
        let written = write_until_full(&cluster.root, 5 * STRIPE);
        // Another program takes what is left.
        for role in 0..5 {
            let filler = File::create(cluster.dir.join(server(role)).join("filler")).unwrap();
            let error = (0..).find_map(|index| filler.write_all_at(&[1; 1 << 20], index << 20).err());
            assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
        }
        cluster.kill(&server(0));
        cluster.start_server(&server(0));

        let bytes = noise(2, 5 * STRIPE);
        let overwritten = File::options().write(true).open(&written[0]).unwrap();
        overwritten.write_all_at(&bytes, 0).and_then(|()| overwritten.sync_all()).unwrap();
        File::options().write(true).open(&written[1]).unwrap().set_len(512).unwrap();
        assert_holds(&cluster.mount(&[]).join("0"), &bytes);
        for path in &written[2..] {
            fs::remove_file(path).unwrap();
        }
        cluster.wait_for_status("/groups/0/files", 2);
        cluster.wait_for_status("/phase", "Ready");
        assert!((0..5).all(|role| is_alive(cluster.pid(&server(role)))));
    }
}

#[test]
fn giving_up_two_disks_takes_no_room_for_a_sparse_file() {
    let cluster = on_small_disks(c"size=100m");
    let file = File::create(cluster.root.join("sparse")).unwrap();
    for offset in [0, 1 << 40] {
        file.write_all_at(b"x", offset).unwrap();
    }
    drop(file);
    assert_eq!(fs::metadata(cluster.mount(&[]).join("sparse")).unwrap().len(), (1 << 40) + 1);
    for role in [1, 2] {
        cluster.kill(&server(role));
    }
    for role in [1, 2] {
        succeed(Command::new("find").arg(cluster.dir.join(server(role))).args(["-mindepth", "1", "-delete"]));
        cluster.start_server(&server(role));
    }
    wait_until("status to advise it", || cluster.run(&["status"]).contains("accept-loss"));
    assert!(findings(&mut cluster.cpfs(&["group", "accept-loss", "0"])).contains("sparse is damaged"));
    cluster.wait_for_status("/phase", "Ready");
    assert!(settled_usage(&cluster, 1).1 < 1 << 20);
}

#[test]
fn a_server_whose_disk_hangs_is_declared_out_and_comes_back() {
    let scratch = Scratch::new();
    let dir = mount_ext4(&scratch, &server(2));
    let mut cluster = Cluster::start_in(scratch, &[]);
    let bytes = noise(1, 9 * STRIPE + 5);

    let frozen = Frozen::new(&dir);
    write_durably(&cluster.root.join("file"), &bytes);
    cluster.wait_for_status("/groups/0/servers/2/problem", "has a disk that does not answer");
    assert_eq!(cluster.status()["phase"], "Degraded");
    drop(frozen);
    cluster.wait_for_status("/phase", "Ready");
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_replacement_disk_that_fills_before_it_has_joined_waits_for_room() {
    let scratch = Scratch::new();
    let name = server(2);
    mount_tmpfs(&scratch, &name, c"size=120m");
    let cluster = Cluster::start_in(scratch, &["--meta-replicas", "1"]);
    write_durably(&cluster.root.join("file"), &noise(1, STRIPE));
    let mut command = Servers::of(&cluster).command(&name, &program());
    take_out(&cluster, &name);
    let dir = cluster.dir.join(&name);
    succeed(Command::new("find").arg(&dir).args(["-mindepth", "1", "-delete"]));

    cluster.freeze("meta-0-0");
    let mut replacement = Process::spawn(&mut command, &cluster.scratch);
    wait_until("its journal", || dir.join("journal").exists());
    let filler = dir.join("filler");
    assert_eq!(fs::write(&filler, vec![1; 120 << 20]).unwrap_err().kind(), ErrorKind::StorageFull);
    cluster.thaw("meta-0-0");
    replacement.wait_for("it to wait", |server| server.output().contains("once it has room").then_some(()));
    assert_holds(&cluster.mount(&[]).join("file"), &noise(1, STRIPE));

    fs::remove_file(filler).unwrap();
    cluster.wait_for_status("/phase", "Ready");
}
