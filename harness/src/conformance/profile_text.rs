//! Writes a revised profile by editing the old one's text, which preserves comments and layout.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value, value};

use super::pin::{CasePins, Pin};
use super::profile::{Deviation, IdPattern, Profile};
use crate::support::scope;

/// Returns the TOML text of the profile `old`, edited so that it has the content of `new`. Each
/// deviation of `old` must have the same index in `new`. The deviations whose indices are in
/// `dropped` are left out.
pub fn rewritten(old: &Profile, new: &Profile, dropped: &BTreeSet<usize>) -> Result<String> {
    let mut document: DocumentMut = old.text.parse()?;
    let top = document.as_table_mut();
    set(top, "format", i64::from(new.format).into());
    if new.name != old.name {
        set(top, "name", new.name.as_str().into());
    }
    match new.edition {
        Some(edition) => set(top, "edition", edition.to_string().into()),
        None => {
            top.remove("edition");
        }
    }
    if let Some(level) = new.max_level {
        set(top, "max-level", i64::from(level).into());
    }
    write_deviations(top, old, new, dropped)?;
    write_pins(top, old, new)?;
    // Put the table `[pins]` at the end of the file, after any `[[deviation]]` that has been added.
    if let Some(pins) = top.get_mut("pins").and_then(Item::as_table_mut) {
        pins.set_position(Some(isize::MAX));
    }
    let text = document.to_string();
    let mark = if old.has_byte_order_mark { "\u{FEFF}" } else { "" };
    let line_end = if old.has_crlf { "\r\n" } else { "\n" };
    Ok(format!("{mark}{}{line_end}", text.trim_end().replace('\n', line_end)))
}

/// Sets `key` to `new`, and keeps the comments around the old value.
fn set(table: &mut Table, key: &str, mut new: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        None => table[key] = value(new),
    }
}

fn write_deviations(
    top: &mut Table,
    old: &Profile,
    new: &Profile,
    dropped: &BTreeSet<usize>,
) -> Result<()> {
    let item = top.entry("deviation").or_insert(Item::None);
    let mut tables =
        std::mem::take(item).into_array_of_tables().unwrap_or_else(|_| ArrayOfTables::new());
    for (index, deviation) in new.deviations.iter().enumerate() {
        if index >= old.deviations.len() {
            tables.push(table_of(deviation));
        }
        if old.deviations.get(index).is_none_or(|old| old.cases != deviation.cases) {
            let table = tables.get_mut(index).context("a deviation has gone")?;
            let list = table.entry("cases").or_insert(value(Array::new())).as_array_mut();
            write_cases(list.context("'cases' is not a list")?, &deviation.cases);
        }
    }
    for &index in dropped.iter().rev() {
        tables.remove(index);
    }
    *item = Item::ArrayOfTables(tables);
    Ok(())
}

fn table_of(deviation: &Deviation) -> Table {
    let mut table = Table::new();
    table["name"] = value(&deviation.name);
    table["reason"] = value(&deviation.reason);
    for (key, is_set) in [("intermittent", deviation.intermittent), ("wording", deviation.wording)]
    {
        if is_set {
            table[key] = value(true);
        }
    }
    if let Some(symptom) = deviation.symptom {
        table["symptom"] = value(scope::name_of(&symptom));
    }
    table
}

fn write_cases(list: &mut Array, cases: &[IdPattern]) {
    for index in (0..list.len()).rev() {
        if !cases.iter().any(|pattern| list.get(index).and_then(Value::as_str) == Some(&pattern.0))
        {
            remove_keeping_comments(list, index);
        }
    }
    for IdPattern(id) in cases {
        if !list.iter().any(|listed| listed.as_str() == Some(id)) {
            push_on_own_line(list, id.into());
        }
    }
}

/// Removes an element, and keeps the comments of its neighbours. In `toml_edit`, the comment after an
/// element is part of the next element's prefix. So the prefixes of the removed element and of the
/// next one have to be merged.
fn remove_keeping_comments(list: &mut Array, index: usize) {
    let removed = list.remove(index);
    let before = removed.decor().prefix().and_then(|text| text.as_str()).unwrap_or_default();
    match list.get_mut(index) {
        Some(next) => {
            let own = next.decor().prefix().and_then(|text| text.as_str()).unwrap_or_default();
            let above_next = own.split_once('\n').map_or("", |(_, below)| below);
            let prefix =
                before.rsplit_once('\n').map_or(before.to_owned(), |(comments, indent)| {
                    format!(
                        "{comments}\n{}",
                        if above_next.is_empty() { indent } else { above_next }
                    )
                });
            next.decor_mut().set_prefix(prefix);
        }
        None => list.set_trailing(before.trim_end_matches([' ', '\t'])),
    }
}

fn push_on_own_line(list: &mut Array, element: Value) {
    let comments = list.trailing().as_str().unwrap_or_default().trim_end().to_owned();
    list.push_formatted(element.decorated(format!("{comments}\n    "), ""));
    list.set_trailing_comma(true);
    list.set_trailing("\n");
}

fn write_pins(top: &mut Table, old: &Profile, new: &Profile) -> Result<()> {
    let changed = new.pins.iter().filter(|(id, pins)| old.pins.get(*id) != Some(pins));
    for (id, pins) in changed {
        let table = top.entry("pins").or_insert(toml_edit::table()).as_table_mut();
        let table = table.context("write the pins as a table of their own, under [pins]")?;
        if pins.is_empty() {
            table.remove(id);
        } else {
            set(table, id, list_of(pins).into());
        }
    }
    if let Some(table) = top.get_mut("pins").and_then(Item::as_table_mut) {
        table.sort_values();
    }
    Ok(())
}

fn list_of(pins: &CasePins) -> Array {
    let lines = pins.lines();
    if let [only] = &lines[..] {
        return Array::from_iter([line_of(only)]);
    }
    let mut list = Array::new();
    for pin in &lines {
        push_on_own_line(&mut list, line_of(pin).into());
    }
    list
}

fn line_of(pin: &Pin) -> InlineTable {
    let mut line = InlineTable::new();
    if let Some(edition) = pin.edition {
        line.insert("edition", edition.to_string().into());
    }
    line.insert("levels", scope::level_ranges(&pin.levels).into());
    line.insert("step", (pin.step as i64).into());
    let (status, others): (Vec<_>, Vec<_>) =
        pin.facts.iter().partition(|(subject, _)| *subject == "status");
    for (subject, values) in status.into_iter().chain(others) {
        let values = match &values[..] {
            [only] => on_one_line(only),
            several => several.iter().map(|text| on_one_line(text)).collect(),
        };
        line.insert(subject, values);
    }
    line
}

/// Returns `text` as a TOML string on a single line. `toml_edit` would write a text with newlines as a
/// multi-line string, so this uses the JSON encoding, whose escapes are also valid in TOML.
fn on_one_line(text: &str) -> Value {
    serde_json::Value::from(text).to_string().parse().unwrap_or_else(|_| text.into())
}
