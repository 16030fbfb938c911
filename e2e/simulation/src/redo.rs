//! A client that dies with redo records that are not settled, and keepers that are lost before its recovery.

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, Position};
use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Rotation;

use crate::chance::{among, below, one_in, one_of};
use crate::cluster::POOLS;
use crate::faults::Faults;
use crate::model::Content;
use crate::mounts::Mount;
use crate::verdict::CHECKER_NODE;

const NAME: Bytes = Bytes::from_static(b"database");

pub async fn die_after_syncs(faults: &mut Faults<'_>) {
    faults.mounts.await_room().await;
    let cluster = &mut *faults.cluster;
    cluster.settle().await;
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let (inode, content) = write_and_sync(&mount).await.expect("synced writes");
    tracing::info!("FAULT: the writer of {inode:016x} dies");
    mount.dead.cancel();
    mount.client.abandon();

    let turns = cluster.codes.iter().map(|code| code.parity() + 1).max().unwrap_or(0);
    for turn in (0..turns).filter(|_| !one_in(3)) {
        tracing::info!("FAULT: keeper {turn} of each group is wiped");
        for group in 0..cluster.groups {
            if let Some(keeper) = Rotation::new(cluster.codes[group], InodeNumber(inode)).keepers().nth(turn)
            {
                cluster.data_machine(group, keeper.index()).wipe();
            }
        }
        cluster.settle().await;
    }

    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let found = read_and_remove(&mount).await.expect("a recovered file");
    content.check(&found).expect("a dead writer's synced writes to be kept");
    mount.client.close().await.expect("a clean close");
}

/// The writes overlap, and some are too large for a record.
async fn write_and_sync(mount: &Mount) -> Result<(u64, Content), Errno> {
    let client = &mount.client;
    let mode = FileKind::File as u32;
    let create = Create { directory: client.root(), name: NAME, mode, write: true, ..Create::default() };
    let inode = client.create(create).await?.attributes.inode;
    let handle = client.open(inode, Access { read: false, write: true })?.handle;
    let mut content = Content::zeros(0);
    for byte in 1..=among(2..9) as u8 {
        let offset = below(one_of(&[5000, 140_000]));
        let bytes = vec![byte; 1 + below(one_of(&[100, 9000, 9000, 300_000]))];
        content.write(offset, &bytes);
        client.write(handle, Position::At(offset as u64), bytes[..].into()).await?;
        client.fsync(handle).await?;
        content.acknowledge();
    }
    Ok((inode, content))
}

async fn read_and_remove(mount: &Mount) -> Result<Bytes, Errno> {
    let client = &mount.client;
    let inode = client.lookup(client.root(), NAME).await?.attributes.inode;
    let handle = client.open(inode, Access { read: true, write: false })?.handle;
    let found = client.read(handle, 0, 1 << 20).await?;
    client.release(handle).await?;
    client.remove(client.root(), NAME, false).await?;
    Ok(found)
}
