//! `cpfs backup` and `cpfs restore`.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use cpfs_meta::backup;
use cpfs_net::admin::Admin;

use crate::output;

// The arguments of `cpfs backup`.
#[derive(Args)]
pub struct Backup {
    /// The file to write, or - for standard output. It is replaced only once the backup is whole
    file: PathBuf,
}

// The arguments of `cpfs restore`.
#[derive(Args)]
pub struct Restore {
    /// What `cpfs backup` wrote
    file: PathBuf,
    /// A new or empty directory for metadata replica 0. Start the other replicas with empty ones
    #[arg(long)]
    dir: PathBuf,
    /// The shard to restore. Every shard must be restored from the same backup
    #[arg(long, value_name = "N", default_value_t = 0)]
    shard: u8,
}

impl Backup {
    pub async fn run(self, admin: &Admin) -> Result<()> {
        let path = &self.file;
        if path == Path::new("-") {
            ensure!(!io::stdout().is_terminal(), "a backup is not text; redirect it, or name a file");
            return self.receive(admin, io::stdout()).await;
        }
        let is_other = fs::metadata(path).is_ok_and(|metadata| !metadata.is_file());
        ensure!(!is_other, "{path:?} is not a regular file; name one, or - for standard output");
        let draft = path.with_added_extension(format!("{}.partial", std::process::id()));
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)
            .map_err(|error| self.failed(error))?;
        let saved = self.save(admin, &file, &draft).await;
        if saved.is_err() {
            fs::remove_file(&draft).ok();
        }
        let cluster = saved?;
        output::print(&format!("saved the metadata of cluster {cluster}"))
    }

    /// Fills and verifies the draft, and then gives it the backup's name. Returns the cluster's UUID.
    async fn save(&self, admin: &Admin, file: &File, draft: &Path) -> Result<String> {
        self.receive(admin, file).await?;
        file.sync_all().map_err(|error| self.failed(error))?;
        let cluster = backup::verify(draft)?;
        let folder = self.file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        fs::rename(draft, &self.file).map_err(|error| self.failed(error))?;
        let folder = File::open(folder).map_err(|error| self.failed(error))?;
        folder.sync_all().map_err(|error| self.failed(error))?;
        Ok(cluster)
    }

    async fn receive(&self, admin: &Admin, mut target: impl Write) -> Result<()> {
        let mut chunks = admin.backup().await?;
        let interrupted =
            |status: tonic::Status| anyhow!("the backup was interrupted: {}; run it again", status.message());
        while let Some(chunk) = chunks.message().await.map_err(interrupted)? {
            target.write_all(&chunk.bytes).map_err(|error| self.failed(error))?;
        }
        target.flush().map_err(|error| self.failed(error))
    }

    fn failed(&self, error: io::Error) -> anyhow::Error {
        anyhow!("cannot write {:?}: {error}; choose another place", self.file)
    }
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let (cluster, shards) = backup::restore(&self.file, &self.dir, self.shard)?;
        let part = if shards == 1 { "the metadata".to_owned() } else { format!("shard {}", self.shard) };
        let rest = if shards == 1 {
            String::new()
        } else {
            format!("restore all {shards} shards from this backup, ")
        };
        output::print(&format!(
            "restored {part} of cluster {cluster}; {rest}start the servers, and run `cpfs fsck --repair`"
        ))
    }
}
