//! A number that changes whenever writes that were not synced may have been lost.
//!
//! They outlive this process, but not the machine's restart. Nor do they outlive a failed sync, which
//! Linux reports once and then forgets.

use std::io;

use cpfs_disk::Disk;

const FAILURE_FILE: &str = "last-failure";

pub fn number(disk: &dyn Disk) -> io::Result<u64> {
    let text = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    let (high, low) = uuid::Uuid::parse_str(text.trim()).map_err(io::Error::other)?.as_u64_pair();
    let failure = disk.open(FAILURE_FILE)?.map(|file| file.read(0, size_of::<u64>())).transpose()?;
    Ok(high ^ low ^ failure.iter().flatten().fold(0, |number, byte| number << 8 | u64::from(*byte)))
}

/// It needs no sync, since a restart of the machine changes the number anyway.
pub fn change(disk: &dyn Disk) {
    let random = uuid::Uuid::new_v4().as_u64_pair().1.to_le_bytes();
    if let Err(error) = disk.create(FAILURE_FILE).and_then(|file| file.write(0, &random)) {
        tracing::error!(%error, "cannot note the failure; restart the machine before this server");
    }
}
