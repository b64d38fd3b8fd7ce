#include "resources/sql/settings.hpp"

#include <troth/postgres_journal.hpp>

namespace troth::config {
namespace {

JournalBuilder read_journal(Settings& journal, Settings& host) {
  PostgresJournalOptions options{.resource = journal.required(&Settings::text, "resource"),
                                 .credentials = sql::read_credentials(host)};
  options.lease = journal.duration("lease").value_or(options.lease);
  if (options.lease < PostgresJournalOptions::shortest_lease ||
      options.lease > PostgresJournalOptions::longest_lease) {
    journal.refuse("lease", "must be from 1s to 24h");
  }
  return [url = host.required(&Settings::text, "url"), options](Access access) mutable {
    options.access = access;
    return postgres_journal(url, options);
  };
}

std::string tables_in(Dialect /*dialect*/) { return postgres_journal_tables(); }

}  // namespace

Adapter postgres_journal_adapter() {
  return {.dialect = Dialect::postgres, .tables = tables_in, .read_journal = read_journal};
}

}  // namespace troth::config
