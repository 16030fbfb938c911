//! Clones between volumes of real servers.

#[path = "../../../daemons/client/tests/model/servers.rs"]
mod servers;

use std::collections::{BTreeMap, HashMap};
use std::future::ready;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cpfs_client::{Access, Create, Errno, FileKind, LAYOUT_XATTR, Position, SetAttributes, SetXattr, Time};
use cpfs_layout::names::LAST_RESERVED_COOKIE;
use cpfs_layout::placement::{NDSG_XATTR, PLACEMENT_XATTR};
use tonic::Code;

use self::servers::Servers;
use super::inodes::is;
use super::target::MARK_XATTR;
use super::*;
use crate::volume_id::ClusterName;

const TIMEOUT: Duration = Duration::from_secs(120);
const MIB: u64 = 1 << 20;
const FILE: u32 = FileKind::File as u32 | 0o644;
const DIRECTORY: u32 = FileKind::Directory as u32 | 0o755;

fn id(name: &str) -> VolumeId {
    VolumeId::new(ClusterName::new("cpfs", "main").unwrap(), name).unwrap()
}

fn order(source: &str, target: &str) -> Order {
    Order {
        source: id(source),
        target: id(target),
        spec: VolumeSpec { name: target.into(), ..Default::default() },
    }
}

fn config_of(servers: &Servers) -> Config {
    Config { meta: servers.meta.clone(), volume: None, credential: servers.administrator.clone() }
}

struct Bench<'a> {
    servers: &'a Servers,
    admin: Admin,
}

fn with_groups(groups: usize, test: impl AsyncFnOnce(Bench)) {
    let servers = Servers::start(groups);
    servers.runtime.block_on(async {
        let bench = Bench { servers: &servers, admin: servers.admin() };
        tokio::time::timeout(TIMEOUT, test(bench)).await.unwrap();
    });
}

impl Bench<'_> {
    async fn open(&self, volume: &str) -> Volume {
        let options = Options {
            meta: self.servers.meta.clone(),
            volume: volume.into(),
            buffer_bytes: 16 * MIB,
            zone: None,
        };
        Volume(Client::connect(self.servers.host(), options, Arc::new(NoKernel)).await.unwrap())
    }

    /// The volume `v0`, with the file `file`.
    async fn source(&self) -> Volume {
        let source = self.open(&self.servers.new_volume(0).await).await;
        source.file(source.0.root(), "file", &[(0, 100)]).await;
        source
    }

    async fn ask(&self, clones: &Clones, order: Order) -> Result<(), Code> {
        let config = config_of(self.servers);
        let outcome = clones.ensure(order, move |_| ready(Ok(config.clone()))).await;
        outcome.inspect_err(|error| println!("{error}")).map_err(|error| error.code())
    }

    /// As a controller that has just started.
    async fn clone(&self, order: Order) -> Result<(), Code> {
        self.ask(&Clones::new(TIMEOUT), order).await
    }

    /// The volume `copy`, as step 1 leaves it.
    async fn unfinished(&self) -> Volume {
        let spec = VolumeSpec { root_mode: Some(target::UNFINISHED_MODE), ..order("v0", "copy").spec };
        self.admin.create_volume(spec).await.unwrap();
        self.open("copy").await
    }

    async fn names(&self) -> Vec<String> {
        self.admin.list_volumes().await.unwrap().into_iter().map(|volume| volume.name).collect()
    }
}

struct Volume(Arc<Client>);

impl Volume {
    async fn make(&self, directory: u64, name: impl AsRef<[u8]>, mode: u32) -> u64 {
        let name = Bytes::copy_from_slice(name.as_ref());
        let target = "../nowhere".into();
        let create =
            Create { directory, name, mode, uid: 7, gid: 8, device: 0x103, target, ..Default::default() };
        self.0.create(create).await.unwrap().attributes.inode
    }

    /// With random bytes at each offset and length.
    async fn file(&self, directory: u64, name: &str, extents: &[(u64, u64)]) -> u64 {
        let inode = self.make(directory, name, FILE).await;
        let handle = self.0.open(inode, Access { read: false, write: true }).unwrap().handle;
        for (offset, length) in extents {
            let mut bytes = BytesMut::zeroed(*length as usize);
            rand::fill(&mut bytes[..]);
            self.0.write(handle, Position::At(*offset), bytes).await.unwrap();
        }
        self.0.release(handle).await.unwrap();
        inode
    }

    async fn set_xattr(&self, inode: u64, name: &'static [u8], value: Option<&[u8]>) {
        let name = name.into();
        let value = value.map(Bytes::copy_from_slice);
        self.0.set_xattr(SetXattr { inode, name, value, ..Default::default() }).await.unwrap();
    }

    async fn find(&self, path: &[&'static str]) -> cpfs_client::Attributes {
        let mut found = self.0.attributes(self.0.root()).await.unwrap();
        for name in path {
            found = self.0.lookup(found.inode, (*name).into()).await.unwrap().attributes;
        }
        found
    }

    async fn read(&self, inode: u64, offset: u64, length: u64) -> Bytes {
        let handle = self.0.open(inode, Access { read: true, write: false }).unwrap().handle;
        self.0.read(handle, offset, length as u32).await.unwrap()
    }

    /// All that a clone keeps, by path, with each file's first 8 MiB.
    async fn describe(&self) -> BTreeMap<Vec<u8>, (String, Bytes)> {
        let client = &self.0;
        let mut described = BTreeMap::new();
        let mut first_paths = HashMap::new();
        let mut waiting = BTreeMap::from([(Vec::new(), client.root())]);
        while let Some((path, inode)) = waiting.pop_first() {
            let it = client.attributes(inode).await.unwrap();
            let mut xattrs = BTreeMap::new();
            for name in client.xattr_names(inode).await.unwrap().into_iter().filter(|name| name != MARK_XATTR)
            {
                xattrs.insert(name.clone(), client.xattr(inode, &name).await.unwrap());
            }
            let facts = (it.mode, it.uid, it.gid, it.links, it.device, it.size, it.atime, it.mtime);
            let first = first_paths.entry(inode).or_insert(path.clone());
            let link = client.read_link(inode).await;
            let content =
                if is(&it, FileKind::File) { self.read(inode, 0, 8 * MIB).await } else { Bytes::new() };
            described.insert(path.clone(), (format!("{facts:?} {xattrs:?} {first:?} {link:?}"), content));
            let handle = client.open(inode, Access { read: true, write: false }).unwrap().handle;
            let mut after = Some(LAST_RESERVED_COOKIE).filter(|_| is(&it, FileKind::Directory));
            while let Some(cookie) = after.take() {
                for entry in client.list(handle, cookie).await.unwrap().entries() {
                    client.lookup(inode, entry.name.clone()).await.unwrap();
                    waiting.insert([&path[..], b"/", &entry.name].concat(), entry.inode);
                    after = Some(entry.cookie);
                }
            }
        }
        described
    }

    async fn assert_same_as(&self, other: &Self) {
        let own = self.describe().await;
        let others = other.describe().await;
        assert_eq!(own.keys().collect::<Vec<_>>(), others.keys().collect::<Vec<_>>());
        for ((path, own), other) in own.iter().zip(others.values()) {
            assert_eq!(own.0, other.0, "{}", path.escape_ascii());
            assert!(own.1 == other.1, "the bytes of {}", path.escape_ascii());
        }
    }
}

/// It lets user 1234 read and write.
fn acl() -> Vec<u8> {
    let entries =
        [(0x01, 7, u32::MAX), (0x02, 6, 1234), (0x04, 5, u32::MAX), (0x10, 7, u32::MAX), (0x20, 0, u32::MAX)];
    let entry = |(tag, permissions, id): (u8, u8, u32)| [[tag, 0, permissions, 0], id.to_le_bytes()].concat();
    [2, 0, 0, 0].into_iter().chain(entries.into_iter().flat_map(entry)).collect()
}

#[test]
fn a_clone_has_every_kind_of_file_and_attribute() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let root = source.0.root();
        let team = source.make(root, "team", DIRECTORY | 0o3000).await;
        let large = source.file(team, "large", &[(0, 3 * MIB + 17)]).await;
        let program = source.file(team, "program", &[(0, 5000)]).await;
        source.make(team, b"not \xff text", FileKind::File as u32).await;
        source.make(team, "closed", FileKind::Directory as u32).await;
        for kind in [
            FileKind::Fifo,
            FileKind::Socket,
            FileKind::CharacterDevice,
            FileKind::BlockDevice,
            FileKind::Symlink,
        ] {
            let inode = source.make(team, format!("{kind:?}"), kind as u32 | 0o777).await;
            source.0.link(inode, root, format!("{kind:?}").into()).await.unwrap();
        }
        for name in ["second", "third"] {
            source.0.link(large, root, name.into()).await.unwrap();
        }
        // The directory's files are older than its default ACL, and have not inherited it.
        source.set_xattr(team, b"system.posix_acl_default", Some(&acl())).await;
        source.set_xattr(large, b"system.posix_acl_access", Some(&acl())).await;
        source.set_xattr(root, b"user.empty", Some(b"")).await;
        source.set_xattr(program, b"security.capability", Some(&[9; 20])).await;
        for (inode, mode) in [(program, 0o6711), (root, 0o2750)] {
            let [atime, mtime] = [-5, 1 << 33].map(|seconds| Some(Time { seconds, nanoseconds: 123 }));
            let set = SetAttributes {
                inode,
                mode: Some(mode),
                uid: Some(40),
                gid: Some(41),
                size: None,
                atime,
                mtime,
            };
            source.0.set_attributes(set).await.unwrap();
        }

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        bench.open("copy").await.assert_same_as(&source).await;
        assert_eq!(bench.clone(order("copy", "second")).await, Ok(()));
        bench.open("second").await.assert_same_as(&source).await;
    });
}

#[test]
fn a_file_that_is_still_open_is_copied_to_its_true_end() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let inode = source.find(&["file"]).await.inode;
        let handle = source.0.open(inode, Access { read: false, write: true }).unwrap().handle;
        source.0.write(handle, Position::End, b"synced"[..].into()).await.unwrap();
        source.0.fsync(handle).await.unwrap();
        source.0.write(handle, Position::End, b" and buffered"[..].into()).await.unwrap();

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        let copy = bench.open("copy").await;
        assert_eq!(copy.read(copy.find(&["file"]).await.inode, 100, 99).await, "synced and buffered");
    });
}

#[test]
fn what_a_writer_synced_before_it_died_is_copied() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let inode = source.make(source.0.root(), "orphaned", FILE).await;
        let handle = source.0.open(inode, Access { read: false, write: true }).unwrap().handle;
        source.0.write(handle, Position::End, b"synced"[..].into()).await.unwrap();
        source.0.fsync(handle).await.unwrap();
        source.0.abandon();

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        let copy = bench.open("copy").await;
        assert_eq!(copy.read(copy.find(&["orphaned"]).await.inode, 0, 99).await, "synced");
    });
}

#[test]
fn holes_take_no_room() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let far = 1 << 40;
        let inode = source
            .file(source.0.root(), "sparse", &[(5000, 10), (70_000, 9000), (2 * MIB, 1), (far, 99)])
            .await;
        source
            .0
            .set_attributes(SetAttributes { inode, size: Some(2 * far), ..Default::default() })
            .await
            .unwrap();
        source.0.flush_all().await;

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        let copy = bench.open("copy").await;
        copy.assert_same_as(&source).await;
        let [original, sparse] = [source.find(&["sparse"]).await, copy.find(&["sparse"]).await];
        assert_eq!(copy.read(sparse.inode, far - 9, 200).await, source.read(inode, far - 9, 200).await);
        assert!((1..=original.allocated).contains(&sparse.allocated), "{original:?} {sparse:?}");
    });
}

#[test]
fn a_wide_and_deep_tree_is_copied_after_its_call_has_ended_and_through_restarts_of_servers() {
    with_groups(1, async |bench| {
        let source = &bench.source().await;
        let root = source.0.root();
        let mut directory = source.0.root();
        futures::future::join_all((0..1500).map(|number| source.make(root, number.to_string(), FILE))).await;
        for _ in 0..100 {
            directory = source.make(directory, "below", DIRECTORY).await;
            source.file(directory, "file", &[(0, 3000)]).await;
        }
        source.0.flush_all().await;

        let clones = Clones::new(Duration::from_millis(20));
        let mut restarts = vec![0, 3];
        let locate = || {
            let config = config_of(bench.servers);
            move |_| ready(Ok(config.clone()))
        };
        while let Err(error) = clones.ensure(order("v0", "copy"), locate()).await {
            let CloneError::InProgress { files, .. } = error else { panic!("{error}") };
            if files > 0
                && let Some(server) = restarts.pop()
            {
                assert_eq!(bench.ask(&clones, order("other", "copy")).await, Err(Code::AlreadyExists));
                bench.servers.restart(server);
            }
        }
        assert!(restarts.is_empty());
        bench.open("copy").await.assert_same_as(source).await;
    });
}

#[test]
fn the_clones_class_places_what_the_sources_class_did() {
    with_groups(3, async |bench| {
        let source = bench.open(&bench.servers.new_volume(1).await).await;
        for (name, ndsg) in [("usual", b"1"), ("wide", b"3")] {
            let directory = source.make(source.0.root(), name, DIRECTORY).await;
            source.set_xattr(directory, NDSG_XATTR, Some(ndsg)).await;
            source.file(directory, "file", &[(0, MIB)]).await;
        }
        let mut order = order("v0", "copy");
        order.spec.ndsg = 2;

        assert_eq!(bench.clone(order).await, Ok(()));
        let copy = bench.open("copy").await;
        for (name, groups) in [("usual", 2), ("wide", 3)] {
            let layout = copy.0.xattr(copy.find(&[name, "file"]).await.inode, LAYOUT_XATTR).await.unwrap();
            let layout: serde_json::Value = serde_json::from_slice(&layout).unwrap();
            assert_eq!(layout["copies"][0].as_array().unwrap().len(), groups, "{name}");
        }
    });
}

#[test]
fn a_directorys_files_have_as_many_copies_in_the_clone() {
    with_groups(2, async |bench| {
        let source = bench.open(&bench.servers.new_volume(1).await).await;
        let directory = source.make(source.0.root(), "twice", DIRECTORY).await;
        source.set_xattr(directory, PLACEMENT_XATTR, Some(b"balanced=default:2")).await;
        source.file(directory, "file", &[(0, MIB)]).await;

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        let copy = bench.open("copy").await;
        let layout = copy.0.xattr(copy.find(&["twice", "file"]).await.inode, LAYOUT_XATTR).await.unwrap();
        let layout: serde_json::Value = serde_json::from_slice(&layout).unwrap();
        assert_eq!(layout["copies"].as_array().unwrap().len(), 2);
    });
}

#[test]
fn a_repeated_call_leaves_a_whole_clone_alone() {
    with_groups(1, async |bench| {
        bench.source().await.0.close().await.unwrap();
        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        let copy = bench.open("copy").await;
        copy.file(copy.0.root(), "precious", &[(0, 9)]).await;
        Target(copy.0.clone()).lock().await.unwrap();
        let before = copy.describe().await;

        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        assert_eq!(bench.clone(order("copy", "v0")).await, Err(Code::AlreadyExists));
        assert_eq!(bench.clone(order("other", "copy")).await, Err(Code::AlreadyExists));
        bench.admin.delete_volume("v0").await.unwrap();
        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        assert_eq!(bench.open("copy").await.describe().await, before);

        copy.set_xattr(copy.0.root(), MARK_XATTR, None).await;
        let closed = SetAttributes { inode: copy.0.root(), mode: Some(0), ..Default::default() };
        copy.0.set_attributes(closed).await.unwrap();
        assert_eq!(bench.clone(order("v0", "copy")).await, Err(Code::AlreadyExists));
        assert_eq!(bench.open("copy").await.find(&["precious"]).await.size, 9);
    });
}

#[test]
fn an_unfinished_clone_is_made_again_once_its_controller_has_gone() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let half = bench.unfinished().await;
        Target(half.0.clone()).begin().await.unwrap();
        half.file(half.0.root(), "file", &[(0, 10)]).await;

        assert_eq!(bench.clone(order("v0", "copy")).await, Err(Code::Aborted));
        assert_eq!(bench.clone(order("copy", "second")).await, Err(Code::FailedPrecondition));
        assert_eq!(bench.names().await, ["copy", "v0"]);
        half.0.close().await.unwrap();
        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        bench.open("copy").await.assert_same_as(&source).await;
    });
}

#[test]
fn a_controller_that_was_overtaken_cannot_call_the_clone_whole() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let stale = Target(bench.unfinished().await.0);
        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        assert!(stale.begin().await.is_err() && stale.finish(&id("other")).await.is_err());
        assert_eq!(bench.clone(order("v0", "copy")).await, Ok(()));
        bench.open("copy").await.assert_same_as(&source).await;
    });
}

#[test]
fn a_clone_that_is_refused_or_fails_leaves_no_volume() {
    with_groups(1, async |bench| {
        let source = bench.source().await;
        let sized = |quota_bytes| {
            let order = order("v0", "copy");
            Order { spec: VolumeSpec { quota_bytes, ..order.spec }, ..order }
        };
        assert_eq!(bench.clone(order("absent", "copy")).await, Err(Code::NotFound));
        bench.admin.resize_volume("v0", 9 * MIB).await.unwrap();
        assert_eq!(bench.clone(sized(9 * MIB - 1)).await, Err(Code::OutOfRange));
        assert_eq!(bench.names().await, ["v0"]);

        // While its writer has the lease, a file does not count in the source's use.
        bench.admin.resize_volume("v0", 0).await.unwrap();
        let inode = source.make(source.0.root(), "growing", FILE).await;
        let handle = source.0.open(inode, Access { read: false, write: true }).unwrap().handle;
        source.0.write(handle, Position::At(0), vec![1; 2 * MIB as usize][..].into()).await.unwrap();
        assert_eq!(bench.clone(sized(MIB)).await, Err(Code::OutOfRange));
        assert_eq!(bench.names().await, ["v0"]);

        source.0.flush_all().await;
        let used_bytes = bench.admin.list_volumes().await.unwrap()[0].used_bytes;
        assert_eq!(bench.clone(sized(used_bytes)).await, Ok(()));
    });
}

#[test]
fn files_may_vanish_during_a_copy_but_the_source_may_not() {
    with_groups(1, async |bench| {
        let source = &bench.source().await;
        let root = source.0.root();
        let names = (0..400).map(|number| number.to_string());
        futures::future::join_all(names.clone().map(|name| source.make(root, name, DIRECTORY))).await;
        let begin = async || {
            let to = bench.open(&bench.servers.new_volume(0).await).await;
            let progress = Arc::<Progress>::default();
            let copying = tokio::spawn(tree::copy(bench.open("v0").await.0, to.0.clone(), progress.clone()));
            while matches!(progress.so_far(), CloneError::InProgress { files: 0, .. }) {
                tokio::task::yield_now().await;
            }
            (copying, to)
        };

        let (copying, copy) = begin().await;
        let removals = names.skip(200).map(|name| source.0.remove(root, name.into(), true));
        futures::future::try_join_all(removals).await.unwrap();
        copying.await.unwrap().unwrap();
        let copied = copy.describe().await;
        assert!(source.describe().await.keys().all(|path| copied.contains_key(path)));

        let (copying, _) = begin().await;
        bench.admin.delete_volume("v0").await.unwrap();
        let outcome = copying.await.unwrap();
        assert!(
            matches!(outcome, Err(CloneError::Copy { errno: Errno::STALE | Errno::IO, .. })),
            "{outcome:?}"
        );
    });
}
