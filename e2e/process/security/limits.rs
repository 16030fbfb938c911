//! Clients that ask too much, or that stop listening, against servers whose memory is capped.

use std::fs::{self, File};
use std::net::TcpStream;
use std::sync::Arc;

use cpfs_client::{Access, Client, Create, Errno, FileKind, Lock, LockKind, Position, SetXattr};
use cpfs_layout::limits::{CLIENT_MESSAGE_BYTES, MOUNT_OPEN_FILES, SESSION_REQUEST_BYTES};
use cpfs_proto::mutation::Change;
use cpfs_proto::request::Operation;
use cpfs_proto::{ReadDirectory, Refusal};
use futures::future::join_all;
use rustix::process::{Resource, Rlimit, prlimit};

use super::raw::{Session, mutation, read};
use super::{block_on, config, connect};
use crate::harness::{Cluster, assert_holds, http_get, is_alive, noise, write_durably};

const CAP_BYTES: u64 = 256 << 20;
const SERVERS: [&str; 6] = ["meta-0-0", "data-0-0", "data-0-1", "data-0-2", "data-0-3", "data-0-4"];
const BOTH_WAYS: Access = Access { read: true, write: true };

/// A server that needs more than the cap is ended by its allocator.
fn capped() -> Cluster {
    let cluster = Cluster::start(&[]);
    for server in SERVERS {
        prlimit(
            Some(cluster.pid(server)),
            Resource::Data,
            Rlimit { current: Some(CAP_BYTES), maximum: Some(CAP_BYTES) },
        )
        .unwrap();
    }
    cluster
}

#[track_caller]
fn assert_serves(cluster: &Cluster) {
    let bytes = noise(9, 1 << 20);
    write_durably(&cluster.root.join("witness"), &bytes);
    assert_holds(&cluster.root.join("witness"), &bytes);
    assert!(SERVERS.iter().all(|server| is_alive(cluster.pid(server))));
}

async fn create(client: &Arc<Client>, name: String) -> Result<u64, Errno> {
    let create = Create {
        directory: client.root(),
        name: name.into(),
        mode: FileKind::File as u32,
        ..Create::default()
    };
    Ok(client.create(create).await?.attributes.inode)
}

#[test]
fn an_oversized_frame_or_message_is_refused_from_its_length_alone() {
    let cluster = capped();
    let tenant = config(&cluster, "tenant", &[]);
    block_on(async {
        let mut session = Session::open(&tenant, "tenant").await.unwrap();
        for [header, payload] in [[0, u32::MAX], [u32::MAX, 0], [20, 16 << 20], [1 << 20, 0]] {
            let mut link = session.data_link(&tenant, session.id.root, 0).await;
            link.send(&[*b"CPF\x01", header.to_le_bytes(), payload.to_le_bytes()].concat()).await;
            let (reply, _) = link.reply().await.unwrap();
            assert!(
                reply.refusal() == Refusal::Invalid && reply.reason.contains("over the limit"),
                "{reply:?}"
            );
            assert_eq!(link.reply().await, None);
        }
        let value = Some(vec![0; CLIENT_MESSAGE_BYTES].into());
        session.send(mutation(Change::SetXattr(SetXattr {
            inode: session.id.root,
            value,
            ..SetXattr::default()
        })));
        let refusal = session.reply().await.unwrap_err();
        assert!(refusal.message().contains(&format!("limit is: {CLIENT_MESSAGE_BYTES}")), "{refusal}");
    });
    assert_serves(&cluster);
}

#[test]
fn two_hundred_clients_at_work_cause_no_error() {
    let cluster = capped();
    let tenants: Vec<_> = (0..4).map(|index| config(&cluster, &format!("tenant-{index}"), &[])).collect();
    block_on(async {
        let mut clients = Vec::new();
        for index in 0..200 {
            clients.push(connect(&tenants[index % 4]).await.unwrap());
        }
        // Together they write more than a server's cap, in whole stripes and through the journal.
        let bytes = noise(1, 2 << 20);
        let content = |index: usize| &bytes[index..][..1_500_000];
        let write = async |(index, client): (usize, &Arc<Client>)| {
            let handle =
                client.open(create(client, index.to_string()).await.unwrap(), BOTH_WAYS).unwrap().handle;
            client.write(handle, Position::At(0), content(index).into()).await.unwrap();
            client.fsync(handle).await.unwrap();
        };
        join_all(clients.iter().enumerate().map(write)).await;
        let check = async |(index, client): (usize, &Arc<Client>)| {
            let other = (index + 4) % 200;
            let inode =
                client.lookup(client.root(), other.to_string().into()).await.unwrap().attributes.inode;
            assert!(
                client.read(client.open(inode, BOTH_WAYS).unwrap().handle, 0, 2 << 20).await.unwrap()
                    == content(other)
            );
            client.close().await.unwrap();
        };
        join_all(clients.iter().enumerate().map(check)).await;
    });
    assert_serves(&cluster);
}

#[test]
fn a_client_that_reads_no_replies_holds_up_nobody_for_good_and_fills_no_server() {
    let cluster = capped();
    let tenant = config(&cluster, "default", &[]);
    write_durably(&cluster.root.join("large"), &noise(1, 8 << 20));
    for index in 0..200 {
        File::create(cluster.root.join(format!("{index:0>250}"))).unwrap();
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (_session, links) = runtime.block_on(async {
        let mut session = Session::open(&tenant, "default").await.unwrap();
        session.call(Operation::Hold(session.id.root)).await;
        let (inode, token) = session.find("large").await;
        let mut links = Vec::new();
        // The replies to each would take 64 MiB, and the listings 1 GiB.
        for _ in 0..6 {
            links.push(session.data_link(&tenant, session.id.root, inode).await);
        }
        for link in &mut links {
            link.send(&link.frame(read(inode, 1 << 20), std::slice::from_ref(&token), b"").repeat(64)).await;
        }
        for _ in 0..20_000 {
            _ = session.send(Operation::ReadDirectory(ReadDirectory { directory: session.id.root, after: 0 }))
        }
        (session, links)
    });
    // This changes the directory that the stuck session has a lease on.
    assert_serves(&cluster);
    drop(links);
}

#[test]
fn connections_that_say_nothing_shut_nobody_out() {
    let cluster = capped();
    cpfs_net::runtime::daemon::raise_open_file_limit();
    let idle = |kind, count| {
        (0..count).map(|_| TcpStream::connect(cluster.address("meta-0-0", kind)).unwrap()).collect::<Vec<_>>()
    };
    let _idle = [idle("listen", 1200), idle("metrics", 200)];
    assert_eq!(http_get(&cluster.address("meta-0-0", "metrics"), "/healthz").unwrap().0, 200);
    assert_eq!(cluster.status()["phase"], "Ready");
}

#[test]
fn past_each_limit_on_a_session_comes_a_refusal_and_letting_go_makes_room() {
    let cluster = Cluster::start(&[]);
    let tenant = config(&cluster, "tenant", &[]);
    for (key, most) in [("session-locks", "3"), ("session-inodes", "5"), ("volume-sessions", "1")] {
        cluster.run(&["config", "set", key, most]);
    }
    block_on(async {
        let client = connect(&tenant).await.unwrap();
        assert!(connect(&tenant).await.err().unwrap().to_string().contains("1 sessions, which is the limit"));

        // The root is the fifth.
        let mut inodes = Vec::new();
        for index in 0..4 {
            inodes.push(create(&client, index.to_string()).await.unwrap());
        }
        assert_eq!(create(&client, "more".to_owned()).await, Err(Errno::NFILE));
        client.forget(inodes[3], 1);
        while let Err(errno) = create(&client, "more".to_owned()).await {
            assert_eq!(errno, Errno::NFILE);
        }

        let handle = client.open(inodes[0], BOTH_WAYS).unwrap().handle;
        let lock = |first, kind: LockKind| {
            client.set_lock(
                handle,
                Lock { first, last: first + 2, kind: kind.into(), ..Lock::default() },
                false,
            )
        };
        for first in [0, 10, 20] {
            lock(first, LockKind::Shared).await.unwrap();
        }
        assert_eq!(lock(30, LockKind::Shared).await, Err(Errno::NOLCK));
        lock(0, LockKind::Unlock).await.unwrap();
        lock(30, LockKind::Shared).await.unwrap();

        let opens = std::iter::repeat_with(|| client.open(inodes[1], Access { read: true, write: false }));
        assert_eq!(
            opens.enumerate().find_map(|(count, opened)| Some((count + 1, opened.err()?))),
            Some((MOUNT_OPEN_FILES, Errno::NFILE))
        );
    });
}

#[test]
fn requests_past_the_limit_in_flight_are_refused_at_once() {
    let cluster = Cluster::start(&[]);
    let tenant = config(&cluster, "default", &[]);
    block_on(async {
        let mut asker = Session::open(&tenant, "default").await.unwrap();
        let mut deaf = Session::open(&tenant, "default").await.unwrap();
        let root = asker.id.root;
        deaf.call(Operation::Hold(root)).await;
        // Each waits for the other session to acknowledge the end of its lease, which it never does.
        let change = mutation(Change::SetXattr(SetXattr {
            inode: root,
            name: "user.a".into(),
            value: Some(vec![0; 60_000].into()),
            ..SetXattr::default()
        }));
        for _ in 0..SESSION_REQUEST_BYTES / 50_000 {
            _ = asker.send(change.clone());
        }
        assert_eq!(asker.reply().await.unwrap().errno, Errno::NOBUFS.raw_os_error());
    });
}

#[test]
fn a_client_that_holds_more_inodes_than_one_message_lists_outlasts_a_failover() {
    let cluster = Cluster::start(&[]);
    let tenant = config(&cluster, "tenant", &[]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(connect(&tenant)).unwrap();
    let inodes = runtime.block_on(join_all((0..9000).map(|index| create(&client, index.to_string()))));
    cluster.kill("meta-0-0");
    cluster.start_server("meta-0-0");
    let mount = cluster.mount(&["--volume", "tenant"]);
    for index in (0..9000).step_by(100) {
        fs::remove_file(mount.join(index.to_string())).unwrap();
        File::open(&*mount).unwrap().sync_all().unwrap();
        assert_eq!(runtime.block_on(client.attributes(inodes[index].unwrap())).unwrap().links, 0);
    }
}
