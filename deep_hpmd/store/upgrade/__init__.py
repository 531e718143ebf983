"""All that is known of the formats that earlier releases wrote.

Each file says which format it has, and is read as today's. Resuming rewrites them one at a time, so a folder
whose upgrade was cut short is still whole. Critics keep their meaning, and are never rewritten.
"""
