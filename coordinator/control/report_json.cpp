#include "coordinator/control/report_json.hpp"

#include "base/batch_label.hpp"
#include "base/calls.hpp"

#include <troth/notebook.hpp>

#include <algorithm>
#include <array>
#include <ctime>

namespace troth::control {
namespace {

const char* name_of(Verdict verdict) {
  switch (verdict) {
    case Verdict::commit: return "commit";
    case Verdict::roll_back: return "rollback";
    case Verdict::heuristic: return "heuristic";
    case Verdict::unknown_run: return "unknown run";
    case Verdict::uncertain: return "uncertain";
    case Verdict::running: return "running";
    case Verdict::waiting: return "waiting";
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

std::string utc(std::chrono::system_clock::time_point moment) {
  const std::time_t seconds = std::chrono::system_clock::to_time_t(moment);
  std::tm parts{};
  std::array<char, 64> text{};
  return {text.data(), std::strftime(text.data(), text.size(), "%FT%TZ", ::gmtime_r(&seconds, &parts))};
}

std::string clue_to(const TransactionId& id) {
  const std::optional<std::uint64_t> member = detail::member_named_by(id);
  if (!member) return "";
  const std::string ending = "-" + to_string(id.run) + "-" + std::to_string(*member);
  return " (no row has a batch's id" + (*member == 0 ? "" : ", and one member's ends in " + ending) +
         ": follow \"Resolve a batch by hand\" in the manual)";
}

Json json_of(const std::optional<Decision::Caller>& caller) {
  if (!caller) return nullptr;
  const std::optional<Xid> xid = parse_xid(caller->xid);
  constexpr std::array words{"", "commit", "rollback"};
  return {{"application", caller->application},
          {"transaction", xid ? to_string(xid->transaction) : caller->xid},
          {"root", caller->root},
          {"decision", words.at(static_cast<std::size_t>(caller->word))}};
}

std::string next_step(const TransactionReport& transaction, const Report& report) {
  const std::string& id = transaction.id;
  const std::optional<TransactionId> parsed = parse_transaction_id(id);
  const std::string by_hand = "see how its other branches ended" + (parsed ? clue_to(*parsed) : "") +
                              ", then troth resolve " + id + " --commit or --rollback";
  const auto lost = std::ranges::find(transaction.branches, BranchState::unknown, &BranchReport::state);
  switch (transaction.verdict) {
    case Verdict::heuristic: return "repair the data, then troth forget " + id;
    case Verdict::waiting:
      if (report.is_a_copy && !transaction.branches.empty() &&
          std::ranges::count(transaction.branches, BranchState::prepared, &BranchReport::state) == 0)
        return "if every resource has answered, it ended after this copy was made. See which way in its "
               "data, then troth resolve " +
               id + " --commit or --rollback";
      return "start its caller, or run troth recover there. If that is gone for good, follow \"A service "
             "waits for "
             "its caller\" in the manual, which ends in troth resolve " +
             id + " --commit or --rollback";
    case Verdict::unknown_run:
      return parsed ? "recover with its own journal. If that is lost, " + by_hand
                    : "use the troth of the later release";
    case Verdict::uncertain:
      return report.is_a_copy ? "troth confirm-move, if the journal was moved. If it is a backup, " + by_hand
                              : by_hand;
    default:
      if (lost == transaction.branches.end()) {
        const bool needs_a_handler =
            std::ranges::any_of(transaction.branches, [](const BranchReport& branch) {
              return branch.state == BranchState::prepared &&
                     branch.server == Notebook::server_of(branch.resource);
            });
        return needs_a_handler
                   ? "troth recover for its databases, and run the application for its actions. To give "
                     "up on one that keeps failing, troth forget " +
                         id
                   : "troth recover";
      }
      if (lost->server.starts_with(calls::server_prefix)) {
        return "start " + lost->resource +
               " if it is down, run troth status there, then troth recover here. If it "
               "has lost its journal, follow \"A service has lost its journal\" in the manual. If it is gone "
               "for "
               "good, troth forget " +
               id;
      }
      return "bring " + lost->resource + " back, then troth recover. If it is gone for good, troth forget " +
             id;
  }
}

Json json_of(const std::vector<TransactionReport>& transactions, const Report& report) {
  const auto now = std::chrono::system_clock::now();
  Json list = Json::array();
  for (const TransactionReport& transaction : transactions) {
    Json branches = Json::array();
    std::size_t blocked = 0;
    for (const BranchReport& branch : transaction.branches) {
      blocked += branch.blocked_sessions;
      branches.push_back({{"resource", branch.resource},
                          {"xid", branch.xid},
                          {"server", branch.server},
                          {"receipt", branch.receipt},
                          {"state", name_of(branch.state)},
                          {"blocked_sessions", branch.blocked_sessions},
                          {"detail", branch.detail}});
    }
    const auto age =
        std::chrono::floor<std::chrono::seconds>(now - std::min(transaction.since.value_or(now), now));
    list.push_back({{"id", transaction.id},
                    {"name", transaction.name},
                    {"since", transaction.since ? Json(utc(*transaction.since)) : Json{}},
                    {"age_seconds", transaction.since ? Json(age.count()) : Json{}},
                    {"decision", name_of(transaction.verdict)},
                    {"blocked_sessions", blocked},
                    {"next_step", &transactions == &report.unfinished ? next_step(transaction, report) : ""},
                    {"branches", branches}});
    if (transaction.verdict == Verdict::heuristic && transaction.intent != Ending::unknown)
      list.back()["intent"] = transaction.intent == Ending::committed ? "commit" : "roll back";
    if (transaction.caller) list.back()["caller"] = json_of(transaction.caller);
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
  Json json{{"clean", report.clean()},
            {"finished", json_of(report.finished, report)},
            {"unfinished", json_of(report.unfinished, report)},
            {"forgotten", json_of(report.forgotten, report)},
            {"others", json_of(report.others, report)},
            {"resources", resources}};
  if (!report.instances) return json;
  json["instances"] = Json::array();
  for (const InstanceReport& instance : *report.instances) {
    constexpr std::array states{"dead", "alive", "lapsed", "inherited"};
    json["instances"].push_back({{"run", to_string(instance.run)},
                                 {"process", instance.process},
                                 {"state", states.at(static_cast<std::size_t>(instance.state))}});
  }
  return json;
}

Json to_json(const std::vector<Intervention>& history) {
  Json list = Json::array();
  for (const Intervention& entry : history) {
    list.push_back({{"when", utc(entry.when)},
                    {"who", entry.who},
                    {"action", entry.action},
                    {"transaction", entry.transaction},
                    {"why", entry.why}});
  }
  return list;
}

std::string dump(const Json& json, int indent) {
  return json.dump(indent, ' ', true, Json::error_handler_t::replace);
}

}  // namespace troth::control
