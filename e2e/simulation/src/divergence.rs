//! Makes one replica's state differ, and checks that no replica ever differs otherwise.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use cpfs_disk::{Disk, MemoryDisk};
use redb::backends::InMemoryBackend;
use redb::{BackendError, Database, ReadableDatabase, StorageBackend, TableDefinition};
use tokio::time::{Instant, sleep};

use crate::chance::{below, one_in, pause};
use crate::cluster::{Cluster, HEALING_TIME};

const STORE: &str = "state.redb";
const ROWS: TableDefinition<'static, &[u8], &[u8]> = TableDefinition::new("rows");
/// No command reads it, so the workload's model stays true even while the replica leads.
const STRAY_KEY: &[u8] = b"z";

/// How many of the disagreements that the servers have counted came of planted rows.
static EXPLAINED: AtomicU64 = AtomicU64::new(0);

fn disagreements() -> u64 {
    let families = prometheus::gather();
    let family = families.iter().find(|family| family.name() == "cpfs_meta_disagreements_total");
    family.expect("the metric").get_metric()[0].get_counter().get_value() as u64
}

/// A copy of a store in memory, which can still be read when its database has been closed.
#[derive(Clone, Debug, Default)]
struct StoreCopy(Arc<InMemoryBackend>);

impl StorageBackend for StoreCopy {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, bytes)
    }
}

impl StoreCopy {
    fn of(disk: &MemoryDisk) -> Self {
        let file = disk.open(STORE).expect("a sound disk").expect("a store");
        let bytes = file.read(0, file.length().expect("a length") as usize).expect("a sound disk");
        let copy = Self::default();
        copy.set_len(bytes.len() as u64).and_then(|()| copy.write(0, &bytes)).expect("a copy");
        copy
    }

    fn open(&self) -> Database {
        Database::builder().create_with_backend(self.clone()).expect("a store")
    }
}

fn plant_stray_row(disk: &MemoryDisk) {
    let copy = StoreCopy::of(disk);
    {
        let database = copy.open();
        let transaction = database.begin_write().expect("a transaction");
        transaction.open_table(ROWS).expect("the rows").insert(STRAY_KEY, &b""[..]).expect("a row");
        transaction.commit().expect("a commit");
    }
    let mut bytes = vec![0; copy.len().expect("a length") as usize];
    copy.read(0, &mut bytes).expect("the copy");
    let file = disk.create(STORE).expect("a sound disk");
    file.set_length(bytes.len() as u64)
        .and_then(|()| file.write(0, &bytes))
        .and_then(|()| file.sync())
        .expect("a write");
}

/// On the disk itself, and not by the cluster's own digests.
fn has_stray_row(disk: &MemoryDisk) -> bool {
    let database = StoreCopy::of(&disk.after_crash()).open();
    let rows = database.begin_read().expect("a transaction").open_table(ROWS).expect("the rows");
    rows.get_owned(STRAY_KEY).expect("a read").is_some()
}

/// The shard must have three replicas, and the newest level. Power may fail while the replica is replaced.
pub async fn diverge_and_heal(cluster: &mut Cluster) {
    cluster.wait_until_ready().await;
    check_none_unexplained();
    let shard = below(cluster.admin.status().await.expect("a status").shards as usize);
    let replicas = shard * cluster.replicas..(shard + 1) * cluster.replicas;
    let victim = replicas.start + below(cluster.replicas);
    tracing::info!("FAULT: the store of {} has a stray row", cluster.machines[victim].slot);
    cluster.machines[victim].stop().await;
    plant_stray_row(&cluster.machines[victim].disk);
    if one_in(2) {
        // Any of them may then be elected.
        for index in replicas.clone() {
            cluster.machines[index].kill();
        }
    }
    cluster.heal();
    cluster.admin.set_setting("compare-interval", "2s").await.expect("a setting");

    let deadline = Instant::now() + HEALING_TIME;
    if one_in(2) && await_verdict(cluster, victim).await {
        pause(0..60).await;
        tracing::info!("FAULT: power fails during the replacement");
        for index in replicas.clone().filter(|index| *index == victim || one_in(3)) {
            cluster.machines[index].lose_power();
        }
    }
    // A leader that sent its snapshots may have made the stray row the majority's.
    loop {
        cluster.wait_until_ready().await;
        let strays = replicas.clone().filter(|index| has_stray_row(&cluster.machines[*index].disk)).count();
        if strays == 0 || strays == cluster.replicas {
            break;
        }
        assert!(Instant::now() < deadline, "a replica that differs is not replaced");
    }
    sleep(Duration::from_secs(1)).await;
    EXPLAINED.store(disagreements(), Ordering::Relaxed);
}

/// Returns whether the replica was seen to have one.
async fn await_verdict(cluster: &Cluster, index: usize) -> bool {
    for _ in 0..5000 {
        if cluster.machines[index].disk.open("diverged").expect("a sound disk").is_some() {
            return true;
        }
        sleep(Duration::from_millis(2)).await;
    }
    false
}

/// The schedule replaces a replica that differs, and so would hide the fault that made it differ.
pub fn check_none_unexplained() {
    assert_eq!(disagreements(), EXPLAINED.load(Ordering::Relaxed), "replicas differed of themselves");
}
