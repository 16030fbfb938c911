//! What a good certificate does not allow.

use std::fs;

use bytes::Bytes;
use cpfs_net::config::Config;
use cpfs_net::pki::Credential;
use cpfs_proto::data_request::Operation as Data;
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation as Meta;
use cpfs_proto::*;
use rustix::io::Errno;
use tonic::Code;

use super::raw::{Session, channel, mutation, read};
use super::{block_on, config, credential, mount};
use crate::harness::{Cluster, assert_holds, cpfs, refusal, wait_until, write_durably};
use crate::posix::errno;

/// A volume whose `file` holds the volume's name.
fn tenant(cluster: &Cluster, volume: &str) -> Config {
    let path = credential(cluster, volume, &[]);
    let mount = mount(cluster, &path);
    write_durably(&mount.join("file"), volume.as_bytes());
    mount.stop();
    Config::load(&path).unwrap()
}

#[track_caller]
fn assert_untouched(cluster: &Cluster, volume: &str) {
    let mount = cluster.mount(&["--volume", volume]);
    assert_eq!(crate::posix::names(&mount), ["file"]);
    assert_holds(&mount.join("file"), volume.as_bytes());
}

fn writes(inode: u64) -> [Data; 6] {
    let stamp = Some(WriteStamp { inode, lease_generation: 1 << 40, ..WriteStamp::default() });
    [
        Data::Patch(Patch {
            stamp,
            pieces: vec![PatchPiece { offset: 0, length: 3 }],
            zero: true,
            for_absentee: false,
        }),
        Data::KeepRedo(RedoRecord { stamp, ..RedoRecord::default() }),
        Data::SettleRedo(SettleRedo { stamp, number: 1 }),
        Data::WriteFresh(WriteFresh { stamp, ..WriteFresh::default() }),
        Data::Fence(Fence { inode, lease_generation: 1 << 40, ..Fence::default() }),
        Data::Sync(SyncFiles { inodes: vec![inode], has_fresh: true }),
    ]
}

fn changes(root: u64, inode: u64) -> Vec<Change> {
    let name = Bytes::from("file");
    let other = Bytes::from("other");
    vec![
        Change::Create(Create {
            directory: root,
            name: other.clone(),
            mode: FileKind::File as u32,
            ..Create::default()
        }),
        Change::Link(Entry { directory: root, name: other.clone(), inode }),
        Change::Remove(Remove { directory: root, name: name.clone(), is_directory: false, claims: true }),
        Change::Rename(Rename {
            from_directory: root,
            from_name: name,
            to_directory: root,
            to_name: other,
            mode: 0,
        }),
        Change::SetAttributes(SetAttributes { inode, size: Some(0), ..SetAttributes::default() }),
        Change::SetAttributes(SetAttributes { inode, mode: Some(0), ..SetAttributes::default() }),
        Change::SetXattr(SetXattr {
            inode,
            name: "user.a".into(),
            value: Some("b".into()),
            ..SetXattr::default()
        }),
        Change::Allocate(Allocate {
            inode,
            range: Some(ByteRange { start: 0, end: 9 }),
            grow: true,
            zero: true,
        }),
        Change::BeginWrite(BeginWrite { inode, exclusive: true }),
        Change::Outdate(Outdate { inode, ..Outdate::default() }),
    ]
}

#[test]
fn a_client_cannot_call_admin_methods() {
    let cluster = Cluster::start(&[]);
    let path = credential(&cluster, "mine", &[]);
    for line in [
        "status",
        "volume list",
        "volume delete default",
        "volume credential mine",
        "config set groups 2",
        "scrub",
        "backup -",
    ] {
        refusal(
            cpfs(&["--config"]).arg(&path).args(line.split(' ')),
            &["a volume's credential does not allow"],
        );
    }
    assert!(cluster.run(&["volume", "list"]).contains("default"));
}

#[test]
fn only_a_server_can_call_server_to_server_methods_and_it_can_call_no_others() {
    let cluster = Cluster::start(&[]);
    let client = tenant(&cluster, "mine");
    let administrator = Config::load(&cluster.dir.join("client.yaml")).unwrap();
    let server =
        Config { credential: Credential::load(&cluster.dir.join("server.pem")).unwrap(), ..client.clone() };
    block_on(async {
        for config in [&client, &administrator] {
            let codes = [
                registry_client::RegistryClient::new(channel(config))
                    .heartbeat(HeartbeatRequest::default())
                    .await
                    .err(),
                shards_client::ShardsClient::new(channel(config)).ask(ShardQuestion::default()).await.err(),
                replication_client::ReplicationClient::new(channel(config))
                    .request_vote(VoteRequest::default())
                    .await
                    .err(),
            ];
            assert_eq!(codes.map(|status| status.unwrap().code()), [Code::PermissionDenied; 3]);
            let mut session = Session::open(config, "mine").await.unwrap();
            let (inode, token) = session.find("file").await;
            let mut link = session.data_link(config, session.id.root, inode).await;
            for operation in [
                Data::Remove(RemoveFiles { inodes: vec![inode] }),
                Data::DropStripes(DropStripes { inode, ..DropStripes::default() }),
                Data::Peek(Peek { inode, ..Peek::default() }),
                Data::CheckParity(CheckParity { inode, ..CheckParity::default() }),
                Data::Deltas(Deltas::default()),
                Data::Survey(Survey::default()),
                Data::Forfeit(Forfeit::default()),
                Data::Discard(Discard::default()),
                Data::Collect(0),
                Data::Replay(Patch::default()),
            ] {
                link.denies(operation, std::slice::from_ref(&token), "only servers").await;
            }
        }
        assert_eq!(Session::open(&server, "mine").await.err().unwrap().code(), Code::PermissionDenied);
        assert_eq!(
            admin_client::AdminClient::new(channel(&server)).status(Empty {}).await.unwrap_err().code(),
            Code::PermissionDenied
        );
    });
    assert_untouched(&cluster, "mine");
}

#[test]
fn the_metadata_server_refuses_another_volumes_inodes_and_sessions() {
    let cluster = Cluster::start(&[]);
    let [mine, theirs] = ["mine", "theirs"].map(|volume| tenant(&cluster, volume));
    block_on(async {
        let mut own = Session::open(&mine, "mine").await.unwrap();
        let mut other = Session::open(&theirs, "theirs").await.unwrap();
        let root = other.id.root;
        let (inode, _) = other.find("file").await;
        let lock = Lock { inode, last: 9, kind: LockKind::Exclusive.into(), ..Lock::default() };
        let [from_name, to_name] = ["file", "stolen"].map(Bytes::from);
        let rename = |from_directory, to_directory| {
            Change::Rename(Rename {
                from_directory,
                to_directory,
                from_name: from_name.clone(),
                to_name: to_name.clone(),
                mode: 0,
            })
        };
        let across = [
            Change::Link(Entry { directory: own.id.root, name: to_name.clone(), inode }),
            rename(root, own.id.root),
            rename(own.id.root, root),
        ];
        let questions = [
            Meta::Lookup(Entry { directory: root, name: from_name.clone(), inode: 0 }),
            Meta::ReadDirectory(ReadDirectory { directory: root, after: 0 }),
            Meta::GetAttributes(inode),
            Meta::BeginRead(inode),
            Meta::Hold(inode),
            Meta::GetPlacement(root),
            Meta::SetLock(SetLock { lock: Some(lock), wait: false }),
            Meta::TestLock(lock),
        ];
        for operation in changes(root, inode).into_iter().chain(across).map(mutation).chain(questions) {
            let reply = own.call(operation.clone()).await;
            assert_eq!(
                reply,
                Reply { id: reply.id, errno: Errno::STALE.raw_os_error(), ..Reply::default() },
                "{operation:?}"
            );
        }
        for volume in ["theirs", "absent"] {
            assert_eq!(Session::open(&mine, volume).await.err().unwrap().code(), Code::PermissionDenied);
        }
        assert_eq!(
            Session::attach(&mine, other.id.clone()).await.err().unwrap().code(),
            Code::FailedPrecondition
        );
        assert_eq!(other.find("file").await.0, inode);
    });
    assert_untouched(&cluster, "theirs");
}

#[test]
fn a_data_server_refuses_another_volumes_inodes_even_with_their_tokens() {
    let cluster = Cluster::start(&[]);
    let [mine, theirs] = ["mine", "theirs"].map(|volume| tenant(&cluster, volume));
    block_on(async {
        let mut own = Session::open(&mine, "mine").await.unwrap();
        let mut other = Session::open(&theirs, "theirs").await.unwrap();
        let (_, own_token) = own.find("file").await;
        let (inode, token) = other.find("file").await;
        let mut rightful = other.data_link(&theirs, other.id.root, inode).await;
        assert_eq!(rightful.call(read(inode, 6), std::slice::from_ref(&token), b"").await.1, "theirs");
        let reads = [
            read(inode, 6),
            Data::ReadSums(ReadSums { inode, ..ReadSums::default() }),
            Data::MapStripes(cpfs_proto::MapStripes { inode, ..Default::default() }),
            Data::Reconstruct(Reconstruct { inode, ..Reconstruct::default() }),
        ];
        for (root, words) in [(own.id.root, "token is not for"), (other.id.root, "another volume")] {
            let mut link = own.data_link(&mine, root, inode).await;
            for operation in reads.iter().chain(&writes(inode)) {
                for tokens in [vec![], vec![own_token.clone()], vec![token.clone()]] {
                    link.denies(operation.clone(), &tokens, words).await;
                }
            }
        }
    });
    assert_untouched(&cluster, "theirs");
}

#[test]
fn an_altered_token_is_refused() {
    let cluster = Cluster::start(&[]);
    let mine = tenant(&cluster, "mine");
    block_on(async {
        let mut session = Session::open(&mine, "mine").await.unwrap();
        let (inode, token) = session.find("file").await;
        let mut link = session.data_link(&mine, session.id.root, inode).await;
        for index in 0..token.len() {
            let mut altered = token.to_vec();
            altered[index] ^= 1;
            link.denies(read(inode, 4), &[altered.into()], "token is not for").await;
            link.denies(read(inode, 4), &[token.slice(..index)], "token is not for").await;
        }
        assert_eq!(link.call(read(inode, 4), &[token], b"").await.1, "mine");
    });
}

#[test]
fn a_read_only_credential_writes_at_neither_kind_of_server() {
    let cluster = Cluster::start(&[]);
    let writer = tenant(&cluster, "mine");
    let path = credential(&cluster, "mine", &["--read-only"]);
    let reader = Config::load(&path).unwrap();
    let mount = mount(&cluster, &path);
    assert_holds(&mount.join("file"), b"mine");
    assert_eq!(errno(fs::write(mount.join("file"), "changed")), Errno::ROFS);
    mount.stop();
    block_on(async {
        let mut session = Session::open(&reader, "mine").await.unwrap();
        let (inode, token) = session.find("file").await;
        let reserve = Meta::Reserve(Reserve { needed_bytes: 1, wanted_bytes: 1 });
        for operation in changes(session.id.root, inode).into_iter().map(mutation).chain([reserve]) {
            assert_eq!(session.call(operation).await.errno, Errno::ROFS.raw_os_error());
        }
        let mut link = session.data_link(&reader, session.id.root, inode).await;
        for operation in writes(inode) {
            link.denies(operation, std::slice::from_ref(&token), "read-only").await;
        }
        let writing = Session::open(&writer, "mine").await.unwrap();
        assert_eq!(
            Session::attach(&reader, writing.id.clone()).await.err().unwrap().code(),
            Code::FailedPrecondition
        );
    });
    assert_untouched(&cluster, "mine");
}

#[test]
fn deleting_a_volume_ends_its_clients_access_and_a_namesake_does_not_restore_it() {
    let cluster = Cluster::start(&[]);
    let old = config(&cluster, "mine", &[]);
    tenant(&cluster, "mine");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut session = runtime.block_on(Session::open(&old, "mine")).unwrap();
    let (inode, token) = runtime.block_on(session.find("file"));
    let mut link = runtime.block_on(session.data_link(&old, session.id.root, inode));
    cluster.run(&["volume", "delete", "mine"]);
    tenant(&cluster, "mine");
    assert_eq!(runtime.block_on(session.reply()).unwrap_err().code(), Code::FailedPrecondition);
    assert_eq!(runtime.block_on(Session::open(&old, "mine")).err().unwrap().code(), Code::PermissionDenied);
    let tokens = [token];
    wait_until("the data server to hear", || {
        runtime.block_on(link.call(read(inode, 4), &tokens, b"")).0.refusal() == Refusal::Denied
    });
    for operation in writes(inode) {
        runtime.block_on(link.denies(operation, &tokens, "deleted"));
    }
}
