"""To be removed."""

from wgtcsp.preprocessing._channels import standard_name as standard_name
from wgtcsp.preprocessing._channels import standard_positions as standard_positions
