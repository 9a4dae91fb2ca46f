//! A scan's place among its pages, which the blocking and the async form share.

use kairos_core::client::Bookmark;
use kairos_core::wire::Write;

use crate::step::NextPage;
use crate::{Result, Value};

pub(crate) struct Listing<T> {
    prefix: Vec<u8>,
    with_values: bool,
    convert: fn(Write<'_>) -> T,
    page: std::vec::IntoIter<T>,
    /// `None` after the last page, or an error.
    next: Option<Bookmark>,
}

impl Listing<Vec<u8>> {
    pub fn of_keys(prefix: &[u8]) -> Self {
        Self::new(prefix, false, |found| found.key().to_vec())
    }
}

impl Listing<(Vec<u8>, Value)> {
    pub fn of_pairs(prefix: &[u8]) -> Self {
        Self::new(prefix, true, |found| {
            (
                found.key().to_vec(),
                Value(found.value().unwrap_or_default().into()),
            )
        })
    }
}

impl<T> Listing<T> {
    fn new(prefix: &[u8], with_values: bool, convert: fn(Write<'_>) -> T) -> Self {
        Self {
            prefix: prefix.to_vec(),
            with_values,
            convert,
            page: Vec::new().into_iter(),
            next: Some(Bookmark::default()),
        }
    }

    /// The step that must come before the next item can be taken, if any.
    pub fn step(&self) -> Option<NextPage<'_, T>> {
        Some(NextPage {
            from: self.next.filter(|_| self.page.len() == 0)?,
            prefix: &self.prefix,
            with_values: self.with_values,
            convert: self.convert,
        })
    }

    /// Takes the result of that step.
    pub fn refill(&mut self, result: Result<(Vec<T>, Option<Bookmark>)>) -> Result<()> {
        self.next = None;
        let (page, next) = result?;
        (self.page, self.next) = (page.into_iter(), next);
        Ok(())
    }

    pub fn take(&mut self) -> Option<T> {
        self.page.next()
    }
}
