//! Turns the parser's page about a bad flag into one line.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{Command, Error};

pub fn is_help(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::DisplayHelp
            | ErrorKind::DisplayVersion
            | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    )
}

/// The cause, any tips, and the help page of the subcommand that `words` names.
pub fn one_line(error: &Error, root: &Command, words: impl Iterator<Item = OsString>) -> String {
    let mut command = root;
    let mut path = vec![root.get_name()];
    for word in words {
        if let Some(subcommand) = command.find_subcommand(word) {
            command = subcommand;
            path.push(command.get_name());
        }
    }
    let page = error.to_string();
    let clauses: Vec<_> = page
        .trim_start_matches("error: ")
        .split("\n\n")
        .take_while(|paragraph| !paragraph.starts_with("Usage:") && !paragraph.starts_with("For more"))
        .map(|paragraph| paragraph.lines().map(str::trim).collect::<Vec<_>>().join(" "))
        .collect();
    format!("{}; see `{} --help`", clauses.join("; "), path.join(" "))
}
