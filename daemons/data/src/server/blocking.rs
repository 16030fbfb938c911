//! The server for a caller with one thread, such as a test or a tool. Each call here waits for the disk itself.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use cpfs_disk::Disk;
use cpfs_layout::InodeNumber;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_proto::{FileState, Roster};

use super::{Aid, Need, Output, Request, Server, Settings};
use crate::replication::{Columns, Reconstruction, Watch};
use crate::storage::{Blocked, Loaded};

/// The work that has been done for a request since it was handed back.
#[derive(Default)]
pub struct Help {
    /// Whether repairs have been given up, so that what is still damaged is reported.
    pub is_last_try: bool,
    pub repaired_blocks: u32,
    /// The XOR of the siblings' columns, if that is what the request needed. It serves only with one parity.
    pub sum: Option<Reconstruction>,
}

impl Server {
    /// Replays the journal.
    pub fn open(disk: Arc<dyn Disk>, settings: Settings) -> io::Result<Self> {
        let mut server = Self::open_unstarted(disk, settings)?;
        server.store.start();
        Ok(server)
    }

    /// Tries a request. Its reply comes among the outputs, unless this returns what it needs first.
    pub fn request(&mut self, request: &Request, help: Help) -> io::Result<Option<Need>> {
        let Help { is_last_try, repaired_blocks, sum } = help;
        let code = self.code();
        let own = self.role;
        let mut try_with = |columns: &[Columns]| {
            let aid = || Aid { is_last_try, repaired_blocks, columns: columns.to_vec() };
            self.wait_for(|server| server.try_request(request, aid()))
        };
        let need = try_with(&[])?;
        let Some(sum) = sum else { return Ok(need) };
        let Some(Need::Reconstruction { files, left_out, .. }) = &need else { return Ok(need) };
        let [file] = &files[..] else { return Ok(need) };

        // With one parity only the XOR counts, so one sibling's column stands for them all.
        let mut columns = Columns::new(code, file);
        let mut sum = Some(sum);
        for role in code.roles().filter(|role| ![own, *left_out].contains(role)) {
            columns.add_all(role, sum.take().unwrap_or_else(|| Reconstruction::new(&file.runs)));
        }
        try_with(&[columns])
    }

    /// Commits the journal, and takes all that can then leave.
    pub fn finish_batch(&mut self) -> io::Result<Vec<Output>> {
        self.run_jobs()?;
        Ok(self.take_outputs())
    }

    /// Moves to a later epoch. Requests that are still waiting will never be answered.
    pub fn adopt(&mut self, roster: Roster) -> io::Result<()> {
        self.begin_epoch(roster);
        self.run_jobs()
    }

    /// Does a little background work, and says whether there is more.
    pub fn tidy(&mut self) -> io::Result<bool> {
        self.tick();
        self.run_jobs()?;
        Ok(!self.store.is_counted())
    }

    /// Makes a checkpoint of all the changes so far, after which none of them is ever replayed.
    pub fn empty_journal(&mut self) -> io::Result<()> {
        let durability = self.store.after_checkpoint();
        self.wait_for(|server| if server.store.has_reached(durability) { Ok(()) } else { Err(Blocked) })
    }

    /// Replaces damaged blocks with what the siblings make of them. Returns how many it could.
    pub fn repair(&mut self, inode: InodeNumber, fetched: &Reconstruction, watch: &Watch) -> io::Result<u32> {
        let repaired_blocks = self.wait_for(|server| server.try_repair(inode, fetched, watch))?;
        self.run_jobs()?;
        Ok(repaired_blocks)
    }

    /// Replaces a damaged header with what the siblings have in theirs.
    pub fn repair_header(&mut self, inode: InodeNumber, state: &FileState) -> io::Result<()> {
        self.wait_for(|server| server.try_repair_header(inode, *state))?;
        self.empty_journal()
    }

    /// Puts in place those of the fetched bands that are still missing.
    pub fn install(&mut self, inode: InodeNumber, fetched: &Reconstruction) -> io::Result<()> {
        self.wait_for(Self::require_room_to_rebuild)?;
        self.install_fetched(inode, fetched.clone());
        Ok(())
    }

    /// This server's blocks of some bands of a file, data and parity alike. Each is `None` if it is damaged.
    pub fn blocks(&mut self, inode: InodeNumber, bands: Range<u64>) -> io::Result<Vec<Option<Vec<u8>>>> {
        let blocks = self.wait_for(|server| server.store.load(inode, std::slice::from_ref(&bands)))?;
        debug_assert!(blocks.values().flatten().all(|block| block.len() == BLOCK_BYTES), "blocks are whole");
        Ok(blocks.into_values().collect())
    }

    /// Tries a step until it is not blocked.
    pub(crate) fn wait_for<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, Blocked>,
    ) -> io::Result<T> {
        let mut loaded = Loaded::default();
        loop {
            let (result, loads) = self.with_loaded(&mut loaded, &mut step);
            if let Ok(value) = result {
                return Ok(value);
            }
            // With nothing left to wait for, only the lack of room can be blocking it.
            if loads.is_empty() && !self.run_due_jobs()? {
                return Err(io::ErrorKind::StorageFull.into());
            }
            for load in loads {
                self.store.finish_load(&mut loaded, load.run())?;
            }
        }
    }

    /// Runs the store's jobs until none is due.
    fn run_jobs(&mut self) -> io::Result<()> {
        while self.run_due_jobs()? {}
        Ok(())
    }

    /// Runs the jobs that are due now. Returns whether there were any.
    fn run_due_jobs(&mut self) -> io::Result<bool> {
        let jobs = self.take_jobs();
        let were_any = !jobs.is_empty();
        for job in jobs {
            self.finish_job(job.run())?;
        }
        Ok(were_any)
    }
}
