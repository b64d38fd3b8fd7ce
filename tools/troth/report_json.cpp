#include "tools/troth/report_json.hpp"

namespace troth::command {
namespace {

const char* name_of(Verdict verdict) {
  switch (verdict) {
    case Verdict::commit: return "commit";
    case Verdict::roll_back: return "rollback";
    case Verdict::heuristic: return "heuristic";
    case Verdict::unknown_run: return "unknown run";
    case Verdict::uncertain: return "uncertain";
    case Verdict::running: return "running";
    default: return "foreign";
  }
}

const char* name_of(BranchState state) {
  switch (state) {
    case BranchState::prepared: return "prepared";
    case BranchState::committed: return "committed";
    case BranchState::rolled_back: return "rolled back";
    default: return "unknown";
  }
}

Json to_json(const std::vector<TransactionReport>& transactions) {
  const auto now = std::chrono::system_clock::now();
  Json list = Json::array();
  for (const TransactionReport& transaction : transactions) {
    Json branches = Json::array();
    for (const BranchReport& branch : transaction.branches) {
      branches.push_back({{"resource", branch.resource},
                          {"xid", branch.xid},
                          {"state", name_of(branch.state)},
                          {"detail", branch.detail}});
    }
    Json age;
    if (transaction.since)
      age = std::max(std::chrono::floor<std::chrono::seconds>(now - *transaction.since).count(), 0L);
    list.push_back({{"id", transaction.id},
                    {"name", transaction.name},
                    {"age_seconds", age},
                    {"decision", name_of(transaction.verdict)},
                    {"branches", branches}});
  }
  return list;
}

}  // namespace

Json to_json(const Report& report) {
  Json resources = Json::array();
  for (const ResourceReport& resource : report.resources) {
    resources.push_back(
        {{"name", resource.name}, {"error", resource.error}, {"warnings", resource.warnings}});
  }
  return {{"clean", report.clean()},
          {"finished", to_json(report.finished)},
          {"unfinished", to_json(report.unfinished)},
          {"others", to_json(report.others)},
          {"resources", resources}};
}

std::string dump(const Json& json, int indent) {
  return json.dump(indent, ' ', true, Json::error_handler_t::replace);
}

}  // namespace troth::command
