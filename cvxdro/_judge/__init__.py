"""The one judge of every route's answer. It trusts no solver's status, tolerances or scaling."""
