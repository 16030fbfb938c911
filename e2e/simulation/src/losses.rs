//! Losing as many servers of a group as it has parities.

use bytes::Bytes;
use cpfs_client::{Access, Create, Errno, FileKind, Position};
use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::Rotation;
use futures::future::join;

use crate::chance::{among, below, one_in, one_of, pause};
use crate::cluster::{Cluster, POOLS};
use crate::faults::Faults;
use crate::mounts::Mount;
use crate::system::next_random;
use crate::verdict::CHECKER_NODE;

const NAME: Bytes = Bytes::from_static(b"uneven");
/// The first stripe of the widest code.
const FILE_BYTES: usize = 12 << 15;

/// The same m servers go and come at any moments, with their disks or without, and so during each other's rebuilds.
pub async fn lose_all_that_may_be(faults: &mut Faults<'_>) {
    faults.cluster.settle().await;
    let group = below(faults.cluster.groups);
    let victims = faults.cluster.draw_victims(group);
    for _ in 0..among(1..4) * victims.len() as u64 {
        let role = one_of(&victims);
        let index = faults.cluster.machines_of(group).start + role;
        faults.aim().await;
        let replicas = faults.cluster.replicas;
        match below(8) {
            0..2 => {
                tracing::info!("FAULT: data-{group}-{role} is wiped");
                faults.cluster.machines[index].wipe();
                faults.cluster.machines[index].start(replicas);
            }
            2..4 => {
                tracing::info!("FAULT: data-{group}-{role} comes back");
                faults.cluster.network.heal();
                faults.cluster.machines[index].disk.heal();
                faults.cluster.machines[index].start(replicas);
            }
            _ => faults.stop_abruptly(index).await,
        }
        pause(one_of(&[0..30, 0..1000, 4000..8000])).await;
    }
    faults.last().await;
    faults.cluster.settle().await;
}

/// A delta reaches one parity and not the others, and its sender is then lost with a server whose data it never touched.
pub async fn split_a_delta(faults: &mut Faults<'_>) {
    faults.mounts.await_room().await;
    faults.cluster.settle().await;
    let _calm = faults.administrator.calm().await;
    let cluster = &mut *faults.cluster;
    let mount = Mount::connect(&cluster.network, CHECKER_NODE, POOLS[0]).await;
    let client = &mount.client;
    let mut content: Vec<u8> = (0..FILE_BYTES / 8).flat_map(|_| next_random().to_le_bytes()).collect();
    let create =
        Create { directory: client.root(), name: NAME, mode: FileKind::File as u32, ..Create::default() };
    let inode = client.create(create).await.expect("a file").attributes.inode;
    let handle = client.open(inode, Access { read: true, write: true }).expect("a handle").handle;
    let write = async |bytes: &[u8]| {
        client.write(handle, Position::At(0), bytes.into()).await?;
        client.flush(handle).await
    };
    write(&content).await.expect("a write");

    let victims: Vec<_> =
        (0..cluster.groups).map(|group| part_sender(cluster, group, InodeNumber(inode))).collect();
    let length = 1 + below(9000);
    content[..length].fill(7);
    let (written, ()): (Result<(), Errno>, ()) =
        join(write(&content[..length]), lose(cluster, &victims)).await;
    written.expect("a write that m losses interrupt");

    for _ in 0..2 {
        let found = client.read_direct(handle, 0, FILE_BYTES as u32).await.expect("a read");
        assert!(
            found == content,
            "a delta that reached only one parity has changed other bytes of {inode:016x}"
        );
        cluster.settle().await;
    }
    client.release(handle).await.expect("a close");
    client.remove(client.root(), NAME, false).await.expect("a removal");
    client.close().await.expect("a clean close");
}

/// Lets the first stripe's first data server reach only one of its parity servers. Returns the roles to lose, in order.
fn part_sender(cluster: &mut Cluster, group: usize, inode: InodeNumber) -> Vec<usize> {
    let code = cluster.codes[group];
    let rotation = Rotation::new(code, inode);
    let sender = rotation.role_at(0, 0).index();
    let mut parities: Vec<_> = rotation.parities(0).map(|role| role.index()).collect();
    let reached = parities.swap_remove(below(parities.len()));
    let mut block = |from, to| {
        let [from, to] = [from, to].map(|role| cluster.data_machine(group, role).node);
        cluster.network.block(from, to);
    };
    for &parity in &parities {
        block(sender, parity);
    }
    tracing::info!("FAULT: the deltas of data-{group}-{sender} reach only data-{group}-{reached}");
    let mut victims = vec![sender];
    if code.data() > 1 {
        victims.push(rotation.role_at(0, 1 + below(code.data() - 1)).index());
    }
    // With three parities, the one that has the delta is lost as it relays it.
    victims.push(reached);
    victims.truncate(code.parity());
    victims
}

async fn lose(cluster: &mut Cluster, victims: &[Vec<usize>]) {
    for (turn, wait) in [100..800, 0..20, 3900..4700].into_iter().enumerate() {
        pause(wait).await;
        for (group, roles) in victims.iter().enumerate() {
            let Some(&role) = roles.get(turn) else { continue };
            tracing::info!("FAULT: data-{group}-{role} is lost");
            let machine = cluster.data_machine(group, role);
            if one_in(2) { machine.wipe() } else { machine.lose_power() }
        }
    }
}
