//! Typed access to one TOML table, with errors that know their line.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::line_at;
use crate::{Error, Result};

/// A table whose keys are matched in any letter case.
pub(crate) struct Section<'a> {
    text: &'a str,
    table: &'a DeTable<'a>,
    /// Where its header is. The top level has none.
    header: Option<usize>,
}

/// A value, and the key that it belongs to.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    text: &'a str,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Section<'a> {
    pub fn top(text: &'a str, table: &'a DeTable<'a>) -> Self {
        Self {
            text,
            table,
            header: None,
        }
    }

    /// Refuses the first key that is not `known`, or that is there in two spellings.
    pub fn allow(&self, known: &[&str], home_of: fn(&str) -> Option<&'static str>) -> Result<()> {
        let mut keys: Vec<_> = self.table.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        let mut seen = Vec::new();
        for spanned in keys {
            let written = spanned.get_ref();
            let key = written.to_ascii_lowercase();
            let message = if seen.contains(&key) {
                format!("{key} is set twice, in different letter case; keep one")
            } else if known.contains(&key.as_str()) {
                seen.push(key);
                continue;
            } else if let Some(home) = home_of(&key) {
                format!("{key} does not belong here; move it {home}")
            } else if let Some(near) = nearest(&key, known) {
                format!("unknown key {written:?}; did you mean {near}?")
            } else {
                format!(
                    "unknown key {written:?}; the keys here are {}",
                    known.join(", ")
                )
            };
            return Err(Error::new(message).on_line(Some(line_at(self.text, spanned.span().start))));
        }
        Ok(())
    }

    pub fn field(&self, key: &'a str) -> Option<Field<'a>> {
        let (_, value) = self
            .table
            .iter()
            .find(|(name, _)| name.get_ref().eq_ignore_ascii_case(key))?;
        Some(Field {
            text: self.text,
            key,
            value,
        })
    }

    pub fn get<T>(
        &self,
        key: &'a str,
        read: impl FnOnce(Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.field(key).map(read).transpose()
    }

    /// The line of `key`, or of the header if the key is absent.
    pub fn line_of(&self, key: &'a str) -> Option<usize> {
        let offset = self
            .field(key)
            .map(|field| field.value.span().start)
            .or(self.header)?;
        Some(line_at(self.text, offset))
    }
}

fn nearest<'k>(key: &str, known: &[&'k str]) -> Option<&'k str> {
    let distances = known
        .iter()
        .map(|name| (strsim::damerau_levenshtein(key, name), *name));
    distances
        .min()
        .filter(|(distance, _)| *distance <= 2)
        .map(|(_, name)| name)
}

impl<'a> Field<'a> {
    pub fn error(self, message: impl std::fmt::Display) -> Error {
        Error::new(format!("{}: {message}", self.key))
            .on_line(Some(line_at(self.text, self.span().start)))
    }

    fn span(self) -> Range<usize> {
        self.value.span()
    }

    fn expected(self, what: &str) -> Error {
        self.error(format!(
            "expected {what}, found a value of type {}",
            self.value.get_ref().type_str()
        ))
    }

    pub fn string(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.trim().to_owned()),
            _ => Err(self.expected("text in double quotes")),
        }
    }

    /// Hands a string, or a bare number or boolean, to `parse`.
    pub fn parsed<T>(self, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        let text = match self.value.get_ref() {
            DeValue::Integer(integer) => i128::from_str_radix(integer.as_str(), integer.radix())
                .map_err(|_| self.error("the number is too large"))?
                .to_string(),
            DeValue::Float(_) | DeValue::Boolean(_) => self.text[self.span()].to_owned(),
            DeValue::String(_) => self.string()?,
            _ => return Err(self.expected("a single value")),
        };
        parse(&text).map_err(|cause| self.error(cause))
    }

    pub fn number<T>(self, range: &std::ops::RangeInclusive<T>) -> Result<T>
    where
        T: std::str::FromStr + PartialOrd + std::fmt::Display,
    {
        self.parsed(|text| {
            text.parse()
                .ok()
                .filter(|number| range.contains(number))
                .ok_or_else(|| {
                    Error::new(format!(
                        "{text:?} is not allowed; use a whole number from {} to {}",
                        range.start(),
                        range.end()
                    ))
                })
        })
    }

    pub fn boolean(self) -> Result<bool> {
        self.parsed(|text| {
            text.to_ascii_lowercase()
                .parse()
                .map_err(|_| Error::new(format!("{text:?} is not allowed; use true or false")))
        })
    }

    pub fn path(self, base: &Path) -> Result<PathBuf> {
        match self.string()?.as_str() {
            "" => Err(self.error("the path is empty; fill it in, or remove the line")),
            path if path.starts_with("~/") => {
                Err(self.error("~ is not expanded; write the whole path"))
            }
            path => Ok(base.join(path)),
        }
    }

    /// Reads each item of a list. A single value counts as a list of one.
    pub fn list<T>(self, mut read: impl FnMut(Self) -> Result<T>) -> Result<Vec<T>> {
        match self.value.get_ref() {
            DeValue::Array(items) => items
                .iter()
                .map(|value| read(Self { value, ..self }))
                .collect(),
            _ => Ok(vec![read(self)?]),
        }
    }

    /// `example` shows how the table is written.
    pub fn section(self, example: &str) -> Result<Section<'a>> {
        match self.value.get_ref() {
            DeValue::Table(table) => Ok(Section {
                text: self.text,
                table,
                header: Some(self.span().start),
            }),
            _ => Err(self.error(format!("this is a section; write {example}"))),
        }
    }
}
