//! The JSON report. `docs/validating.md` lists its fields.

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::explanation::Explanation;
use super::{Column, Report};
use crate::conformance::verdict::{Status, Verdict};

pub fn render(report: &Report) -> String {
    let value = match &report.columns[..] {
        [only] => column_json(only),
        several => {
            json!({"implementations": several.iter().map(column_json).collect::<Vec<Value>>()})
        }
    };
    format!("{value:#}\n")
}

fn column_json(column: &Column) -> Value {
    let totals =
        Status::value_variants().iter().map(|&status| (status.name(), column.count(status).into()));
    json!({
        "implementation": column.label(),
        "totals": totals.collect::<Map<String, Value>>(),
        "scores": column.scores(),
        "chapters": column.chapters(),
        "deviations": column.deviations(),
        "unseen_deviations": column.unseen_deviations(),
        "cases": column.verdicts.iter().map(|verdict| case_json(verdict, column)).collect::<Vec<Value>>(),
    })
}

fn case_json(verdict: &Verdict, column: &Column) -> Value {
    let attempts = verdict.attempts.iter();
    let runs = attempts.map(
        |run| json!({"edition": run.edition, "level": run.level, "passed": run.failure.is_none()}),
    );
    let deviations = verdict.deviations.iter();
    let deviations: Vec<Value> =
        deviations.map(|known| json!({"name": known.name, "reason": known.reason})).collect();
    json!({
        "id": verdict.case.id,
        "status": verdict.status,
        "tier": verdict.case.tier,
        "clauses": verdict.case.clauses,
        "seconds": verdict.time.as_secs_f64(),
        "runs": runs.collect::<Vec<Value>>(),
        "tally": verdict.tally(),
        // The field `deviation` repeats the first element of `deviations`. Programs written for
        // earlier releases read it, so it must stay.
        "deviation": deviations.first(),
        "deviations": deviations,
        "failure": Explanation::of(verdict, column),
    })
}
