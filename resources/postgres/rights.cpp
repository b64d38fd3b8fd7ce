#include "resources/postgres/rights.hpp"

#include <algorithm>
#include <array>

namespace troth::postgres {
namespace {

struct Loss {
  Need need;
  const char* consequence;
};

constexpr std::array losses{
    Loss{Need::confirmation, "Troth needs that once the server has a synchronous standby"},
    Loss{Need::tables,
         "Troth needs that for its own tables: a shared journal, an outbox, an inbox or a barrier"},
    Loss{Need::incarnation, "A one-phase commit whose reply is lost ends in InDoubt"},
    Loss{Need::termination, "The locks of a frozen or lost process stay until the server ends its sessions"},
    Loss{Need::lock_queues, "A deadlock that runs through the queue for a lock lasts until a timeout"},
    Loss{Need::foreign_tables, "Transactions fail if the database has a foreign data wrapper"},
    Loss{Need::cache, "Fewer statements stay prepared"},
    Loss{Need::batches, "Transactions do not batch"},
    Loss{Need::advice, "`troth doctor` skips some of its checks"}};

}  // namespace

struct Rights::Object {
  [[nodiscard]] bool is_a_function() const { return signature.ends_with(')'); }
  [[nodiscard]] std::string qualified() const { return "pg_catalog." + std::string{signature}; }

  Need need;
  std::string_view signature;
};

const std::vector<Rights::Object>& Rights::catalog() {
  // Never freed, because a static manager may connect after `main` has returned. A view's functions run with
  // the rights of whoever reads it, so they are here too.
  static const auto* const objects = new std::vector<Object>{
      {Need::core, "pg_control_system()"},
      {Need::core, "pg_walfile_name(pg_lsn)"},
      {Need::core, "pg_is_in_recovery()"},
      {Need::core, "pg_postmaster_start_time()"},
      {Need::core, "pg_backend_pid()"},
      {Need::core, "pg_current_xact_id_if_assigned()"},
      {Need::core, "pg_xact_status(xid8)"},
      {Need::core, "pg_advisory_xact_lock_shared(bigint)"},
      {Need::core, "pg_advisory_unlock_all()"},
      {Need::core, "set_config(text, text, boolean)"},
      {Need::core, "pg_prepared_xact()"},
      {Need::core, "pg_stat_get_activity(integer)"},
      {Need::core, "pg_lock_status()"},
      {Need::core, "pg_show_all_settings()"},
      {Need::core, "pg_prepared_xacts"},
      {Need::core, "pg_stat_activity"},
      {Need::core, "pg_locks"},
      {Need::core, "pg_settings"},
      {Need::core, "pg_database"},
      {Need::core, "pg_foreign_data_wrapper"},
      {Need::confirmation, "pg_logical_emit_message(boolean, text, text)"},           // Up to version 16.
      {Need::confirmation, "pg_logical_emit_message(boolean, text, text, boolean)"},  // From 17.
      {Need::journal, "pg_last_xact_replay_timestamp()"},
      {Need::journal, "pg_class"},
      {Need::tables, "pg_advisory_xact_lock(bigint)"},
      {Need::tables, "pg_class"},
      {Need::tables, "pg_namespace"},
      {Need::incarnation, "pg_stat_get_bgwriter_stat_reset_time()"},
      {Need::termination, "pg_terminate_backend(integer)"},          // In 13.
      {Need::termination, "pg_terminate_backend(integer, bigint)"},  // From 14.
      {Need::lock_queues, "pg_blocking_pids(integer)"},
      {Need::foreign_tables, "pg_identify_object(oid, oid, integer)"},
      {Need::foreign_tables, "pg_table_is_visible(oid)"},
      {Need::foreign_tables, "pg_foreign_table"},
      {Need::foreign_tables, "pg_constraint"},
      {Need::cache, "pg_class"},
      {Need::cache, "pg_attribute"},
      {Need::cache, "pg_type"},
      {Need::cache, "pg_constraint"},
      {Need::cache, "pg_trigger"},
      {Need::cache, "pg_depend"},
      {Need::cache, "pg_attrdef"},
      {Need::batches, "pg_cursor()"},
      {Need::batches, "pg_stat_get_xact_tuples_inserted(oid)"},
      {Need::batches, "pg_cursors"},
      {Need::batches, "pg_trigger"},
      {Need::batches, "pg_constraint"},
      {Need::batches, "pg_foreign_table"},
      {Need::advice, "pg_has_role(name, name, text)"},
      {Need::advice, "pg_has_role(oid, oid, text)"},
      {Need::advice, "pg_stat_get_wal_senders()"},
      {Need::advice, "pg_stat_replication"},
      {Need::advice, "pg_trigger"},
      {Need::advice, "pg_proc"},
      {Need::advice, "pg_roles"}};
  return *objects;
}

std::string may_show_the_undurable() {
  return "(pg_catalog.current_setting('synchronous_standby_names') <> ''"
         " OR pg_catalog.current_setting('synchronous_commit') = 'off')";
}

std::string Rights::columns() {
  std::string answers;
  for (const Object& object : catalog()) {
    answers += answers.empty() ? "" : ", ";
    answers += object.is_a_function()
                   ? "pg_catalog.has_function_privilege(pg_catalog.to_regprocedure('" + object.qualified() +
                         "'), 'EXECUTE')"
                   : "pg_catalog.has_any_column_privilege('" + object.qualified() + "', 'SELECT')";
    answers += " IS NOT FALSE";
  }
  return "pg_catalog.concat(" + answers +
         "), pg_catalog.quote_ident(current_user), pg_catalog.quote_ident(pg_catalog.current_database()), " +
         may_show_the_undurable();
}

Rights::Rights(const Reply& facts, int first_column)
    : answers_(facts.text(first_column)),
      role_(printable(facts.text(first_column + 1))),
      database_(printable(facts.text(first_column + 2))),
      must_confirm_(facts.text(first_column + 3) == "t") {}

Rights::Objects Rights::withheld(const std::vector<Need>& needs) const {
  Objects objects;
  for (std::size_t i = 0; i < answers_.size(); ++i) {
    const Object& object = catalog().at(i);
    if (answers_[i] == 'f' && std::ranges::count(needs, object.need) > 0) objects.push_back(&object);
  }
  return objects;
}

std::string Rights::finding_for(const Objects& objects) const {
  std::string names;
  for (const Object* object : objects)
    names.append(names.empty() ? "" : ", ").append(object->signature.substr(0, object->signature.find('(')));
  return "role " + role_ + " may not use " + names;
}

std::string Rights::fix_for(const Objects& objects) const {
  std::string functions;
  std::string tables;
  for (const Object* object : objects) {
    std::string& list = object->is_a_function() ? functions : tables;
    list.append(list.empty() ? "" : ", ").append(object->qualified());
  }
  std::string fix = "in database " + database_ + ", have a superuser run:";
  if (!functions.empty()) fix += " GRANT EXECUTE ON FUNCTION " + functions + " TO " + role_ + ";";
  if (!tables.empty()) fix += " GRANT SELECT ON " + tables + " TO " + role_ + ";";
  return fix;
}

std::optional<Check> Rights::obstacle_among(std::vector<Need> needs) const {
  if (must_confirm_) needs.push_back(Need::confirmation);
  const Objects objects = withheld(needs);
  if (objects.empty()) return std::nullopt;
  return Check{Check::Level::problem, finding_for(objects), fix_for(objects)};
}

std::optional<Check> Rights::obstacle() const { return obstacle_among({Need::core}); }
std::optional<Check> Rights::journal_obstacle() const { return obstacle_among({Need::core, Need::journal}); }

std::vector<Check> Rights::notes() const {
  std::vector<Check> notes;
  for (const Loss& loss : losses) {
    const Objects objects = withheld({loss.need});
    if (objects.empty() || (loss.need == Need::confirmation && must_confirm_)) continue;
    notes.push_back({Check::Level::note, finding_for(objects) + ". " + loss.consequence, fix_for(objects)});
  }
  return notes;
}

}  // namespace troth::postgres
