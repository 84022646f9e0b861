//! The JUnit XML report, with a test suite for each implementation. An expected failure shows as
//! skipped.

use anyhow::Result;
use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};

use super::Report;
use super::explanation::{Explanation, status_reason};
use crate::conformance::verdict::Status;

pub fn render(report: &Report) -> Result<String> {
    let mut junit = quick_junit::Report::new("mamtest");
    for column in &report.columns {
        let mut suite = TestSuite::new(column.label());
        for verdict in &column.verdicts {
            let mut status = match verdict.status {
                Status::Pass => TestCaseStatus::success(),
                Status::Fail | Status::Xpass => {
                    TestCaseStatus::non_success(NonSuccessKind::Failure)
                }
                Status::Skip | Status::Xfail => TestCaseStatus::skipped(),
            };
            status.set_message(status_reason(verdict));
            if let Some(why) = Explanation::of(verdict, column) {
                status.set_description(why.to_text(str::to_owned));
            }
            let mut test = TestCase::new(verdict.case.id.as_str(), status);
            // JUnit viewers merge tests that have the same class and name. So if there are several
            // implementations, the class name includes the implementation.
            let owner = if report.columns.len() > 1 {
                format!("{}.", column.label())
            } else {
                String::new()
            };
            test.set_classname(format!("{owner}{}", verdict.case.tier)).set_time(verdict.time);
            suite.add_test_case(test);
        }
        junit.add_test_suite(suite);
    }
    Ok(junit.to_string()?)
}
