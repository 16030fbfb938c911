//! Fields that every sender sets. Protobuf lets any of them be absent.

/// A message lacked the field of this name, which it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a message lacks its {0}")]
pub struct MissingField(pub &'static str);

/// The value of a field that every release sets. `name` is as in the `.proto` file: `Prepare.id`.
pub fn required<T>(field: Option<T>, name: &'static str) -> Result<T, MissingField> {
    field.ok_or(MissingField(name))
}
