//! The words that users see for the admin API's enums.

use std::fmt;

use crate::{MetaRole, Phase, ProgramKind, RebalanceStage};

impl fmt::Display for Phase {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Creating => "Creating",
            Self::Pending => "Pending",
            Self::Degraded => "Degraded",
            Self::Ready => "Ready",
        })
    }
}

impl fmt::Display for MetaRole {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Down => "down",
            Self::Standby => "standby",
            Self::Active => "active",
        })
    }
}

impl fmt::Display for RebalanceStage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::FixingLayouts => "FixingLayouts",
            Self::Moving => "Moving",
            Self::Finished => "Finished",
            Self::Stopped => "Stopped",
        })
    }
}

impl fmt::Display for ProgramKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Meta => "meta",
            Self::Data => "data",
            Self::Mount => "mount",
        })
    }
}
