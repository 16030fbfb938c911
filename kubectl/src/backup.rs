//! Brings a backup from the pod to this machine.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};

use crate::kubectl::{self, Target};

/// Replaces `path` only once the backup is whole.
pub fn save(target: &Target, path: &Path) -> Result<ExitCode> {
    let is_other = fs::metadata(path).is_ok_and(|metadata| !metadata.is_file());
    ensure!(!is_other, "{path:?} is not a regular file; name one, or - for standard output");
    ensure!(
        !target.uuid.is_empty(),
        "the operator has not yet reached this cluster, so a backup cannot be checked; wait, or use `backup -`"
    );
    let failed = |error: io::Error| anyhow!("cannot write {path:?}: {error}; choose another place");
    let draft = path.with_added_extension(format!("{}.partial", std::process::id()));
    let file =
        File::options().read(true).write(true).create_new(true).mode(0o600).open(&draft).map_err(failed)?;
    let receive = || {
        let mut command = target.cpfs(&["backup", "-"], false);
        let status =
            command.stdout(file.try_clone().map_err(failed)?).status().map_err(kubectl::cannot_run)?;
        if !status.success() {
            return Ok(status
                .code()
                .and_then(|code| u8::try_from(code).ok())
                .map_or(ExitCode::FAILURE, Into::into));
        }
        // kubectl can report success for a stream that broke. A backup ends with its cluster's UUID.
        ensure!(ends_with(&file, &target.uuid).map_err(failed)?, "the backup was cut short; run it again");
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        file.sync_all()
            .and_then(|()| fs::rename(&draft, path))
            .and_then(|()| File::open(folder)?.sync_all())
            .map_err(failed)?;
        crate::print(&format!("saved the metadata of cluster {}", target.uuid))
    };
    let outcome = receive();
    let _ = fs::remove_file(&draft);
    outcome
}

fn ends_with(file: &File, text: &str) -> io::Result<bool> {
    let Some(offset) = file.metadata()?.len().checked_sub(text.len() as u64) else { return Ok(false) };
    let mut end = vec![0; text.len()];
    file.read_exact_at(&mut end, offset)?;
    Ok(end == text.as_bytes())
}
