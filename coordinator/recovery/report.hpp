#pragma once

#include "coordinator/recovery/pass.hpp"

#include <map>
#include <set>
#include <string>

namespace troth::detail {

/// Why a branch is not finished. Empty if it is, or if its state and verdict say it all.
[[nodiscard]] std::string detail_of(const Finding& finding);

/// Joins what the journal and the passes say of each transaction.
class ReportBuilder {
 public:
  explicit ReportBuilder(protocol::Live live) : live_(std::move(live)) {}

  /// As read before the passes.
  void add_journal(const std::vector<Run>& runs, const std::vector<Decision>& decisions);
  void add_instances(const std::vector<Run>& runs);
  void add_notes(const std::vector<Note>& notes);

  /// A later pass over a resource replaces what an earlier one said.
  void add_pass(const Pass& pass);

  [[nodiscard]] Report build();

 private:
  struct Entry {
    TransactionReport report;
    std::optional<RunId> run;
    bool acted = false;
    bool hidden = false;
    bool defies_caller = false;
    bool has_vanished = false;  ///< A vote whose caller's word has come and been carried out meanwhile.

    BranchReport& branch(const std::string& xid, const std::string& resource);
  };

  void add_finding(const protocol::Evidence& evidence, const Finding& finding);
  void add_unlisted_participants(const Pass& pass);

  protocol::Live live_;
  bool is_a_copy_ = false;
  std::optional<std::vector<InstanceReport>> instances_;
  std::map<TransactionId, Decision> decisions_;
  std::set<std::string> used_resources_;
  std::set<RunId> connected_;
  std::set<RunId> faint_;
  std::map<std::string, Entry> entries_;
  std::vector<ResourceReport> resources_;
};

}  // namespace troth::detail
