#include "tools/troth/commands.hpp"

#include "base/calls.hpp"
#include "config/values.hpp"
#include "tools/troth/consent.hpp"
#include "tools/troth/doctor.hpp"
#include "tools/troth/render.hpp"
#include "tools/troth/terminal.hpp"

#include <algorithm>

namespace troth::command {
namespace {

/// Only its vote says that a branch is a caller's, so the usual steps by hand would mislead on a service.
Json with_advice(const config::Plan& plan, Json answer) {
  for (Json& transaction : answer["report"]["unfinished"]) {
    if (!plan.server || (transaction["decision"] != "unknown run" && transaction["decision"] != "uncertain"))
      continue;
    transaction["next_step"] =
        "a caller may have committed it, so first follow \"A service has lost its journal\" in the manual. "
        "If it is "
        "no caller's, " +
        transaction["next_step"].get<std::string>();
  }
  return answer;
}

Json look(const config::Plan& plan) { return with_advice(plan, ask(plan, {{"action", "status"}})); }

Output output_of(const Json& report, std::string (*render)(const Json&)) {
  return {report["clean"] ? 0 : 1, report, render(report)};
}

Json act(const config::Plan& plan, Json request) {
  ProgressBar bar;
  Json answer =
      ask(plan, std::move(request), [&](std::size_t done, std::size_t total) { bar.show(done, total); });
  return with_advice(plan, std::move(answer))["report"];
}

/// Every transaction that the answer knows of, each with its history.
std::vector<Json> transactions_in(const Json& answer) {
  std::vector<Json> known;
  for (const char* list : {"unfinished", "forgotten", "others"}) {
    for (Json transaction : answer["report"][list]) {
      transaction["forgotten"] = std::string_view{list} == "forgotten";
      transaction["unfinished"] = std::string_view{list} == "unfinished";
      known.push_back(std::move(transaction));
    }
  }
  const auto add = [&](const Json& id, const char* decision) {
    if (id.get<std::string>().empty() ||
        std::ranges::any_of(known, [&](const Json& each) { return each["id"] == id; }))
      return;
    known.push_back({{"id", id}, {"decision", decision}, {"branches", Json::array()}, {"unfinished", false}});
  };
  for (const Json& id : answer["running"]) add(id, "running");
  for (const Json& entry : answer["history"]) add(entry["transaction"], "finished");
  for (Json& transaction : known) {
    transaction["history"] = Json::array();
    for (const Json& entry : answer["history"]) {
      if (entry["transaction"] == transaction["id"]) transaction["history"].push_back(entry);
    }
  }
  return known;
}

/// `wanted` is an id, an XID, or the start of just one of either.
Json find(const Json& answer, const std::string& wanted) {
  const std::optional<Xid> xid = parse_xid(wanted);
  const std::string id = xid ? to_string(xid->transaction) : wanted;
  std::vector<Json> matches;
  for (const Json& transaction : transactions_in(answer)) {
    const std::string candidate = transaction["id"];
    if (candidate == id) return transaction;
    const auto has_the_xid = [&](const Json& branch) {
      // A service's receipt has its own ids for the transaction.
      return branch["xid"].get<std::string>().starts_with(id) ||
             (parse_transaction_id(id) &&
              (" " + branch.value("receipt", "") + " ").find(" " + id + " ") != std::string::npos);
    };
    const bool is_its_callers =
        transaction.contains("caller") &&
        (transaction["caller"]["transaction"] == id || transaction["caller"]["root"] == id);
    if (is_its_callers || candidate.starts_with(id) ||
        std::ranges::any_of(transaction["branches"], has_the_xid))
      matches.push_back(transaction);
  }
  if (matches.empty() || id.empty()) {
    throw IllegalState{"no transaction is known as " + quote(wanted) +
                       "\nhint: `troth status` lists the unfinished ones. A finished one leaves no record, "
                       "and a member of a batch is listed only as that batch"};
  }
  if (matches.size() > 1) {
    throw IllegalState{quote(wanted) + " is the start of " + std::to_string(matches.size()) +
                       " ids, such as " + quote(matches[0]["id"].get<std::string>()) + " and " +
                       quote(matches[1]["id"].get<std::string>()) + "\nhint: give more of it"};
  }
  return matches.front();
}

/// For a change, a whole id is never a prefix. Or to repeat a command for "...-1" could resolve "...-12".
Json find_to_change(const Json& answer, const std::string& wanted) {
  Json transaction = find(answer, wanted);
  const std::optional<Xid> xid = parse_xid(wanted);
  const std::string id = xid ? to_string(xid->transaction) : wanted;
  if (parse_transaction_id(id) && transaction["id"] != id) {
    throw IllegalState{"no transaction is known as " + quote(wanted) + "\nhint: for " +
                       transaction["id"].get<std::string>() + ", give that whole id"};
  }
  return transaction;
}

Output intervene(const config::Plan& plan, const Arguments& arguments, Json request,
                 const std::string& preview) {
  if (!has_consent(arguments, preview)) return declined();
  return output_of(act(plan, with_warrant(std::move(request), arguments)), render_recovery);
}

std::string branch_list(const Json& transaction) {
  std::string lines;
  for (const Json& branch : transaction["branches"]) {
    lines += wrap(branch["resource"].get<std::string>() + ": " + branch["state"].get<std::string>(), 2);
  }
  return lines;
}

}  // namespace

Output status(const config::Plan& plan, const Arguments& /*arguments*/) {
  return output_of(look(plan)["report"], render_status);
}

Output show(const config::Plan& plan, const Arguments& arguments) {
  const Json transaction = find(look(plan), arguments.id);
  return {transaction["unfinished"] ? 1 : 0, transaction, render_transaction(transaction)};
}

Output recover(const config::Plan& plan, const Arguments& arguments) {
  if (arguments.dry_run) return output_of(look(plan)["report"], render_dry_run);

  constexpr Duration pause{250};
  const Deadline deadline = after(Duration{static_cast<Duration::rep>(arguments.wait_seconds * 1000)});
  Json finished = Json::array();
  for (;; block_on(sleep_for(pause))) {
    Json report = act(plan, {{"action", "recover"}});
    finished.insert(finished.end(), report["finished"].begin(), report["finished"].end());
    report["finished"] = finished;
    const bool time_may_help =
        std::ranges::any_of(report["resources"],
                            [](const Json& resource) { return !resource.value("error", "").empty(); }) ||
        std::ranges::any_of(report["unfinished"], [](const Json& each) {
          return each["decision"] == "commit" || each["decision"] == "rollback" ||
                 each["decision"] == "waiting";
        });
    if (!time_may_help || Deadline::clock::now() >= deadline) return output_of(report, render_recovery);
  }
}

Output resolve(const config::Plan& plan, const Arguments& arguments) {
  if (arguments.commit == arguments.rollback)
    throw IllegalState{"resolve needs either --commit or --rollback"};
  const Json answer = look(plan);
  const Json transaction = find_to_change(answer, arguments.id);
  Json request{{"action", "resolve"},
               {"id", transaction["id"]},
               {"commit", arguments.commit},
               {"force", arguments.force},
               {"rehearse", true}};
  static_cast<void>(ask(plan, request));
  request.erase("rehearse");

  std::string preview =
      wrap(std::string{"This records a decision to "} + (arguments.commit ? "COMMIT " : "ROLL BACK ") +
               transaction["id"].get<std::string>() + ", and carries it out on:",
           0, 0) +
      branch_list(transaction);
  for (const Json& resource : answer["report"]["resources"]) {
    if (!resource.value("error", "").empty())
      preview += wrap(resource["name"].get<std::string>() + ": if it has a branch, once it answers", 2);
  }
  if (transaction["decision"] == "waiting") {
    preview += wrap(
        "Its caller may have decided otherwise. If that comes back, both report a heuristic outcome.", 0, 0);
  }
  preview += wrap(
      "Branches that have ended stay as they are. If one ended the other way, the transaction will be split."
      " Troth may not notice that for a resource that shows no branch above, or that is down, so check its "
      "data.",
      0, 0);
  return intervene(plan, arguments, std::move(request), preview);
}

Output forget(const config::Plan& plan, const Arguments& arguments) {
  const Json transaction = find_to_change(look(plan), arguments.id);
  Json request{{"action", "forget"}, {"id", transaction["id"]}, {"rehearse", true}};
  const Json steps = ask(plan, request).value("steps", Json::object());
  request.erase("rehearse");
  request["steps"] = steps;

  const std::string id = transaction["id"];
  std::string preview;
  if (steps.empty()) {
    preview =
        wrap("This stops reporting " + id + ", and repairs no data:", 0, 0) + branch_list(transaction) +
        wrap("Its messages stop waiting, and a branch that turns up later still follows the decision.", 0, 0);
    for (const Json& branch : transaction["branches"]) {
      if (branch["state"] != "unknown" || !branch.value("server", "").starts_with(calls::server_prefix))
        continue;
      preview +=
          wrap("If " + branch["resource"].get<std::string>() + " has a new journal, " +
                   branch.value("receipt", "") + " must be resolved there by hand, as this was decided.",
               0, 0);
    }
  } else {
    preview = wrap("This gives up each of these steps of " + id + " for good:", 0, 0);
    for (const auto& step : steps.items())
      preview += wrap(step.key() + ": " + step.value().get<std::string>(), 2);
    preview += wrap("If one may yet succeed, wait until it has.", 0, 0);
  }
  return intervene(plan, arguments, std::move(request), preview);
}

Output confirm_move(const config::Plan& plan, const Arguments& arguments) {
  const Json answer = look(plan);
  const auto copies = answer.value("copies", std::vector<std::string>{});
  if (answer["inherited_runs"] == 0 && copies.empty()) {
    Output output = output_of(answer["report"], render_status);
    output.text =
        "The journal has no run from another place, so there is nothing to confirm.\n"
        "To confirm a copied queue on a shared journal, stop its instance first.\n" +
        output.text;
    return output;
  }
  std::string preview;
  if (answer["inherited_runs"] != 0) {
    preview = wrap(
        "This declares that the journal was copied after its application had stopped, and that the original "
        "will never be used again. Recovery then rolls back every branch that this copy has no decision for. "
        "Do not confirm a backup: it lacks the later decisions.",
        0, 0);
  }
  for (const std::string& name : copies) {
    preview += wrap(
        "This declares that the folder of " + quote(name) +
            " was copied after its application had stopped, and that "
            "the original will never be used again. The copy then delivers the messages that came with it.",
        0, 0);
  }
  return intervene(plan, arguments, {{"action", "confirm-move"}, {"copies", copies}}, preview);
}

Output history(const config::Plan& plan, const Arguments& /*arguments*/) {
  const Json entries = ask(plan, {{"action", "history"}})["history"];
  return {0, {{"history", entries}}, render_history(entries)};
}

Output schema(const config::Plan& plan, const Arguments& arguments) {
  std::map<std::string, std::string> tables = plan.tables;
  if (const std::string& wanted = arguments.resource; !wanted.empty()) {
    if (!plan.optional_tables.contains(wanted))
      throw IllegalState{"the config has no database named " + quote(wanted) +
                         "\nhint: give a resource's name"};
    std::string sql = tables[wanted] + plan.optional_tables.at(wanted);
    tables = {{wanted, std::move(sql)}};
  }
  std::string text = tables.empty() ? "-- This config needs no table.\n" : "";
  for (const auto& [resource, sql] : tables) text += "-- On resource " + quote(resource) + ":\n" + sql;
  return {0, {{"tables", tables}}, text};
}

Output doctor(const config::Plan& plan, const Arguments& /*arguments*/) {
  const Json checks = examine(plan);
  int exit_code = 0;
  for (const Json& check : checks) {
    if (check["level"] == "problem") exit_code = std::max(exit_code, check["subject"] == "journal" ? 2 : 1);
  }
  return {exit_code, {{"healthy", exit_code == 0}, {"checks", checks}}, render_checks(checks)};
}

}  // namespace troth::command
